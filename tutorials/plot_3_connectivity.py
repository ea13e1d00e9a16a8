"""
Follow a changing network
=========================

Build a graph for each window, embed its units, and relate the windows to behaviour.
"""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import spikeinterface.core as si
from sklearn.decomposition import PCA

import spikelatent as sl

si.set_global_job_kwargs(progress_bar=False)  # True shows the training
truth = sl.simulate_modules(n_units=100, coupling=0.3, seed=0)
analyzer = truth.analyzer  # your data: any SortingAnalyzer

# %%
# A single window's correlations are noisy: its four modules hardly show.

connectivity = analyzer.compute("functional_connectivity", bin_ms=50.0, window_s=20.0, step_s=20.0)
print(connectivity.get_windows().head())
sl.plot_functional_connectivity(analyzer)

# %%
# The model pools neighbouring windows. Colours in the first figure are each unit's usual
# module, so a dot among another colour is a unit that has moved.

embeddings = analyzer.compute("connectivity_embeddings", causal=False)
if analyzer is truth.analyzer:
    print(sl.score_unit_clusters(embeddings.get_data(), truth.modules).mean())
sl.plot_connectivity_embeddings(analyzer)
sl.plot_modules(analyzer, n_modules=4)

# %%
# These modules drift all the time, which shows as one or a few significant changes. White dots mark the units that moved.

print(embeddings.get_changes())
sl.plot_module_changes(analyzer)

# %%
# Head-direction cells keep their ring in sleep (Peyrache et al. 2015). This needs the public data in ``SPIKELATENT_DATA``.
# Each dot is a cell, coloured by the direction that it prefers when awake, which the model never sees.

path = Path(os.environ.get("SPIKELATENT_DATA", ".")) / "behaviour/head_direction.npz"
if path.exists():
    with np.load(path) as file:
        counts, bin_s, preferred = file["sws"], float(file["bin_s"]), file["preferred"]
    sleep = sl.analyzer_from_counts(
        (counts if len(counts) == len(preferred) else counts.T)[:, : round(600 / bin_s)], 1000 * bin_s
    )
    sleep.compute("functional_connectivity", bin_ms=50.0, window_s=10.0, step_s=10.0)
    places = sl.compute_connectivity_embeddings(sleep, causal=False).mean(axis=0)
    figure, ax = plt.subplots()
    dots = ax.scatter(*PCA(2).fit_transform(places).T, c=preferred % (2 * np.pi), cmap="hsv", vmin=0, vmax=2 * np.pi)
    figure.colorbar(dots, label="preferred direction (rad)")

# %%
# For behaviour, give trials as windows with labels. Here some units fire more in "run" trials, so firing rates should do
# as well as the embeddings, and the last two controls should be at chance.

rng = np.random.default_rng(0)
running = rng.random(60) < 0.5
rates = 0.3 + 0.15 * np.outer(np.arange(30) < 10, np.repeat(running, 40))
session = sl.analyzer_from_counts(rng.poisson(rates), bin_ms=50.0)
trials = 2.0 * np.column_stack([np.arange(60), np.arange(1, 61)])  # your data: also a table, or a neo.Epoch
session.compute("functional_connectivity", windows=trials, labels=np.where(running, "run", "rest"))
session.compute("connectivity_embeddings")
print(sl.decode_windows(session))
plt.show()
