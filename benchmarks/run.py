"""Run every benchmark, or those named, one after another. Keep the machine idle meanwhile."""

import subprocess
import sys
from pathlib import Path

import psutil
import scipy.linalg  # noqa: F401  (loads both BLAS libraries, so that they are listed)
from threadpoolctl import threadpool_info

FOLDER = Path(__file__).parent

for library in threadpool_info():
    print(*(library.get(key, "") for key in ("internal_api", "version", "architecture", "num_threads")))

for name in sys.argv[1:] or sorted({path.stem for path in FOLDER.glob("[a-z]*.py")} - {"run"}):
    print(f"\n== {name}", flush=True)
    psutil.cpu_times_percent()
    subprocess.run([sys.executable, "-u", FOLDER / f"{name}.py"], check=True)
    if stolen := getattr(psutil.cpu_times_percent(), "steal", 0):
        print(f"Other virtual machines took {stolen:.0f}% of the processor meanwhile.")
