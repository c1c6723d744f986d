"""The cost of a first job: in a new environment, which compiles, and in a new process, which does not.

Each is a whole process, and is given as a ratio to one that makes the same imports and compiles one trivial
Numba function. With the argument ``compile``, time ``python -m hodlrkit compile`` instead.
"""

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


def seconds(folder, cache, *arguments):
    environment = {**os.environ, "NUMBA_CACHE_DIR": f"{folder}/{cache}", "PYTHONPYCACHEPREFIX": folder}
    # pip writes bytecode by default; the Makefile's install skips it.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    options = {"env": environment, "check": True, "stdout": subprocess.DEVNULL}
    return timed(lambda: subprocess.run([sys.executable, *arguments], **options))[0]


def main():
    with tempfile.TemporaryDirectory() as folder:
        # The first run writes the bytecode.
        baseline = statistics.median([seconds(folder, "none", "-c", BASELINE) for _ in range(4)][1:])
        print(f"Imports and one trivial Numba function: {baseline:.2f} s")
        commands = {name: ["-c", code] for name, code in JOBS.items()}
        if "compile" in sys.argv[1:]:
            commands = {"hodlrkit compile": ["-m", "hodlrkit", "compile"]}
        print(f"{'':<18}{'new environment':>24}{'new process':>24}")
        for name, arguments in commands.items():
            times = [seconds(folder, name, *arguments) for _ in range(2)]
            print(f"{name:<18}", *(f"{each:10.1f} s {each / baseline:5.1f} times" for each in times), sep="")


if __name__ == "__main__":
    main()
