"""The trace of a 10⁶ × 10⁶ Gram matrix BᵀB from subblocks of 64. Neither matrix is ever stored."""

import matplotlib.pyplot as plt
import numpy as np
from _common import parse_options, save_figure
from _memory_use import peak_gigabytes

import hodlrkit as hk

options = parse_options(__doc__)
rows, size, repeats = (128, 20_000, 4) if options.quick else (2048, 10**6, 10)
ratios = [0.01, 0.1] if options.quick else [0.0001, 0.001, 0.01, 0.1]
stream = np.random.PCG64(0)
origin, normal = stream.state, np.random.Generator(stream).standard_normal


def columns(indices):
    """These columns of B, as rows. Each is drawn from its own stretch of one random stream."""
    block = np.empty((len(indices), rows))
    for column, index in zip(block, indices, strict=True):
        stream.state = origin
        # An odd stride with many bits set: streams a power of two apart would be correlated.
        stream.advance(int(index) * 0x9E3779B97F4A7C15F39CC061)
        normal(out=column)
    return block


def subblock(indices):
    block = columns(indices)
    return block @ block.T


exact = sum(np.square(columns(run)).sum() for run in np.array_split(np.arange(size), size // 100))
print(f"B is {rows:,} × {size:,}, and one pass over it gives tr BᵀB = {exact:.8g}. Over {repeats} repeats:")
print(f"{'st/n':>8}{'r.m.s. error':>14}{'smallest':>10}{'largest':>10}{'own stderr':>12}{'theory':>10}")
figure, axis = plt.subplots(figsize=(6, 4))
theory = []
for ratio in ratios:
    count = round(ratio * size / 64)
    settings = {"size": size, "subblock_size": 64, "subblocks": count}
    estimates = [hk.subblock_trace(subblock, rng=seed, **settings) for seed in range(repeats)]
    errors = np.abs([estimate.value / exact - 1 for estimate in estimates])
    theory.append(np.sqrt(2 / rows / (64 * count)))
    stderr = np.mean([estimate.stderr for estimate in estimates]) / exact
    spread = f"{np.sqrt(np.mean(errors**2)):14.1e}{errors.min():10.1e}{errors.max():10.1e}"
    print(f"{ratio:8}{spread}{stderr:12.1e}{theory[-1]:10.1e}")
    (dots,) = axis.loglog([ratio] * repeats, errors, "C0.")
print(f"Peak memory {peak_gigabytes():.2f} GB")
(line,) = axis.loglog(ratios, theory, "k--")
axis.legend([dots, line], ["one estimate", "standard deviation in theory"])
axis.set(xlabel="sampling ratio st/n", ylabel="relative error", title="Trace of a Gram matrix from subblocks")
save_figure(figure, options, "paper_gram")
