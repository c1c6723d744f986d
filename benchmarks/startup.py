"""The cost of the first job in a new environment, which compiles, and in a new process, which does not."""

import os
import subprocess
import sys
import tempfile

SCRIPT = """
import time
import numpy as np, scipy.sparse.linalg
from sklearn.gaussian_process.kernels import RBF
marks = [time.perf_counter()]
import hodlrkit as hk
marks.append(time.perf_counter())
H = hk.compress(hk.KernelMatrix(RBF(0.05), np.linspace(0, 1, 1000), 0.01))
H.logdet(), H.solve(np.ones(1000))
marks.append(time.perf_counter())
print("import {:.2f} s, first job {:.2f} s".format(*np.diff(marks)))
"""


def main():
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "PYTHONPYCACHEPREFIX": cache}
        # pip writes bytecode by default; the Makefile's install skips it.
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        for case in ["New environment"] + 3 * ["New process"]:
            print(f"{case}: ", end="", flush=True)
            subprocess.run([sys.executable, "-c", SCRIPT], env=environment, check=True)


if __name__ == "__main__":
    main()
