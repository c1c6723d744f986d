"""The command line and the output folder that all demos share."""

import argparse
from pathlib import Path

import matplotlib

matplotlib.use("Agg")

import matplotlib.pyplot as plt


def parse_options(description, **flags):
    """``flags`` are a demo's own switches, each with its help."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="run at a small size")
    parser.add_argument(
        "--output", type=Path, default=Path(__file__).parent / "output", help="folder for pictures"
    )
    for name, text in flags.items():
        parser.add_argument(f"--{name}", action="store_true", help=text)
    return parser.parse_args()


def save_figure(figure, options, name):
    options.output.mkdir(parents=True, exist_ok=True)
    path = options.output / f"{name}.png"
    figure.savefig(path, dpi=110, bbox_inches="tight")
    plt.close(figure)
    print(f"Saved {path}")
