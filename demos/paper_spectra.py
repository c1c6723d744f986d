"""Which trace estimator to pick: a flat spectrum beside a decaying one."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
from _common import parse_options, save_figure

import hodlrkit as hk

options = parse_options(__doc__)
size, trials, budgets = (200, 5, [12, 48]) if options.quick else (1000, 150, [12, 24, 48, 96, 192])
spectra = {
    "flat, Unif[1, 2]²": np.random.default_rng(0).uniform(1, 2, size) ** 2,
    "decaying, 1/i²": 1 / np.arange(1, size + 1) ** 2,
}
products_per_probe = {"hutchinson": 1, "hutch++": 3, "bolt": 1, "xtrace": 2, "xnystrace": 1}

figure, axes = plt.subplots(1, 2, figsize=(11, 4))
for axis, (name, eigenvalues) in zip(axes, spectra.items(), strict=True):
    matrix = scipy.sparse.diags_array(eigenvalues, format="csr")
    print(f"\n{name}, n = {size}. Relative r.m.s. error over {trials} trials:")
    print(f"{'products':12}" + "".join(f"{budget:9}" for budget in budgets) + "  95% intervals that cover")
    for method, cost in products_per_probe.items():
        errors, hits = [], []
        for budget in budgets:
            settings = {"method": method, "block_size": budget // cost, "blocks": 1}
            estimates = [hk.trace(matrix, rng=seed, **settings) for seed in range(trials)]
            errors.append(np.sqrt(np.mean([(each.value / eigenvalues.sum() - 1) ** 2 for each in estimates])))
            hits += [each.low <= eigenvalues.sum() <= each.high for each in estimates]
        print(f"{method:12}" + "".join(f"{error:9.1e}" for error in errors) + f"{np.mean(hits):7.0%}")
        axis.loglog(budgets, errors, "o-", label=method)
    axis.set(xlabel="products", ylabel="relative r.m.s. error", title=name)
    axis.set_xticks(budgets, budgets)
    axis.set_xticks([], minor=True)
axes[1].legend()
save_figure(figure, options, "paper_spectra")
