"""The command line: ``python -m hodlrkit compile``."""

import argparse
import sys
import time
from collections.abc import Sequence

from hodlrkit._precompile import JOBS, run_jobs
from hodlrkit.support._threads import core_count


def main(arguments: Sequence[str] | None = None) -> None:
    jobs = {job.__name__: job for job in JOBS}
    parser = argparse.ArgumentParser(prog="python -m hodlrkit")
    command = parser.add_subparsers(dest="command", required=True).add_parser(
        "compile",
        help="compile every loop now, on all cores",
        description="Compile every loop now, so that no later process has to.\n"
        "The code is kept beside the package, or in NUMBA_CACHE_DIR if that is set.",
        epilog="features:\n" + "\n".join(f"  {name:<18}{job.__doc__}" for name, job in jobs.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    command.add_argument("features", nargs="*", help="compile only for these")
    command.add_argument("--processes", type=int, default=core_count(), help="by default, one for each core")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.features if name not in jobs]:
        command.error(f"no feature is called {unknown[0]!r}. Choose from {', '.join(jobs)}.")
    if options.processes < 1:
        command.error("--processes must be at least 1.")

    chosen = [job for name, job in jobs.items() if name in options.features or not options.features]
    print("Compiling hodlrkit's loops. What is already in the cache is only loaded.", flush=True)
    start = time.monotonic()
    try:
        for count, job in enumerate(run_jobs(chosen, options.processes), 1):
            print(
                f"{count} of {len(chosen)} after {time.monotonic() - start:.0f} s: {job.__name__}", flush=True
            )
    except (OSError, RuntimeError) as error:
        sys.exit(f"Compiling failed: {error}")


if __name__ == "__main__":
    main()
