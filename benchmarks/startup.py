"""The cost of a first job: in a new environment, which compiles, and in a new process, which does not.

Each is a whole process, and is given as a ratio to one that makes the same imports and compiles one trivial
Numba function. With the argument ``compile``, time ``python -m hodlrkit compile`` instead.
"""

import importlib.util
import os
import re
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from _measure import timed

README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
IMPORTS = """
import numpy as np
from sklearn.gaussian_process.kernels import Matern
import hodlrkit as hk
"""
BASELINE = IMPORTS + "import numba; numba.njit(lambda x: x + 1)(1)"
SPARSIFY = """
A = hk.KernelMatrix(Matern(0.2, nu=1.5), np.random.default_rng(0).random((4000, 2)), noise=0.01)
H = hk.sparsify(A, max_kl=1.0, rng=0)
H.logdet(), H.solve(np.ones(4000))
"""
JOBS = {"README example": re.search(r"```python\n(.*?)```", README, re.S)[1], "sparsify": IMPORTS + SPARSIFY}


def seconds(cache, *arguments):
    options = {"env": {**os.environ, "NUMBA_CACHE_DIR": cache}, "check": True, "stdout": subprocess.DEVNULL}
    return timed(lambda: subprocess.run([sys.executable, *arguments], **options))[0]


def main():
    commands = {name: ["-c", code] for name, code in JOBS.items()}
    if "compile" in sys.argv[1:]:
        commands = {"`python -m hodlrkit compile`": ["-m", "hodlrkit", "compile"]}
    with tempfile.TemporaryDirectory() as folder:
        baseline = statistics.median(seconds(folder, "-c", BASELINE) for _ in range(3))
        # Imports take twice as long without bytecode, which changes the ratios far more than the times.
        bytecode = "with" if Path(importlib.util.find_spec("numba").cached).exists() else "without"
        print(f"Imports and one trivial Numba function, {bytecode} Python's bytecode: {baseline:.2f} s\n")
        print("| Job | New environment | Ratio | New process | Ratio |\n|---|---|---|---|---|")
        for index, (name, arguments) in enumerate(commands.items()):
            times = [seconds(f"{folder}/{index}", *arguments) for _ in range(2)]
            print(f"| {name} |", *(f"{each:.1f} s | {each / baseline:.1f} |" for each in times), flush=True)


if __name__ == "__main__":
    main()
