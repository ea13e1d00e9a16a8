"""
Find repeating sequences
========================

Detect cell assemblies, list their members, and look for them again in another stretch.
"""

import matplotlib.pyplot as plt
import spikeinterface.core as si

import spikelatent as sl

si.set_global_job_kwargs(progress_bar=False)
planted = sl.simulate_sequences((160, 12_000), n_sequences=2, n_members=60, period_bins=300, jitter_bins=5, seed=0)
parts = planted.counts[:, :9000], planted.counts[:, 9000:]
run, sleep = (
    sl.analyzer_from_counts(part, bin_ms=50.0) for part in parts
)  # your data: two analyzers of the same units

# %%
# Make the window about twice as long as the patterns that you expect. We allow four assemblies; only those that beat the
# surrogates are kept.

assemblies = run.compute("cell_assemblies", bin_ms=50.0, window_s=6.0, n_assemblies=4, seed=0)
print(assemblies.get_assemblies())
print(assemblies.get_data().head())
print(assemblies.get_members().head())
sl.plot_cell_assemblies(run)
sl.plot_assembly_agreement(run)

# %%
# The fitted templates find the same sequences, at the same speed, in other data from the same units.

print(sl.compute_cell_assemblies(sleep, model=assemblies.get_model())["assembly"].value_counts())
plt.show()
