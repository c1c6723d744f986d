"""Run every benchmark, or those named, one after another. Keep the machine idle meanwhile."""

import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parent

for name in sys.argv[1:] or sorted({path.stem for path in FOLDER.glob("[a-z]*.py")} - {"run"}):
    print(f"\n== {name}", flush=True)
    subprocess.run([sys.executable, "-u", FOLDER / f"{name}.py"], check=True)
