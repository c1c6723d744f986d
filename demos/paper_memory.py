"""Peak memory of BOLT's log-determinant at n = 16,000 for block sizes 2 to 128, against dense slogdet."""

import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
from _common import parse_options, save_figure
from _memory_use import peak_gigabytes

import hodlrkit as hk

options = parse_options(__doc__)
size, widths = (1000, [2, 8]) if options.quick else (16_000, [2, 4, 8, 16, 32, 64, 128])
A = hk.KernelMatrix(hk.kernels.OscillatoryExponential(0.04, 24), np.linspace(0, 1, size), noise=0.01)

# The paper fixes 20 steps. The table says where that is too few.
warnings.simplefilter("ignore", hk.AccuracyWarning)

# A process's peak only rises, so the runs go from the least memory to the most.
print(f"n = {size:,}. Before any product the process has taken {peak_gigabytes():.2f} GB.")
peaks = []
for width in widths:
    start = time.perf_counter()
    estimate = hk.logdet(A, block_size=width, blocks=1, steps=20, rng=0)
    peaks.append(peak_gigabytes())
    print(f"block size {width:3}: {peaks[-1]:.2f} GB, {time.perf_counter() - start:5.1f} s, {estimate}")
start = time.perf_counter()
exact = np.linalg.slogdet(A.toarray())[1]
print(f"dense slogdet:  {peak_gigabytes():.2f} GB, {time.perf_counter() - start:5.1f} s, {exact:.1f}")

figure, axis = plt.subplots(figsize=(6, 4))
axis.semilogx(widths, peaks, "o-", base=2, label="BOLT, 20 steps")
axis.axhline(peak_gigabytes(), color="k", linestyle="--", label="dense slogdet")
axis.set(xlabel="block size", ylabel="peak memory of the process in GB", ylim=0, title=f"n = {size:,}")
axis.legend()
save_figure(figure, options, "paper_memory")
