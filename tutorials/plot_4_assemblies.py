"""
Find repeating sequences
========================

Detect cell assemblies, list their members, and look for their replay.
"""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import spikeinterface.core as si

import spikelatent as sl

si.set_global_job_kwargs(progress_bar=False)
planted = sl.simulate_sequences((160, 12_000), n_sequences=2, n_members=60, period_bins=300, jitter_bins=5, seed=0)
# your data: two analyzers of the same units
run = sl.analyzer_from_counts(planted.counts[:, :9000], bin_ms=50.0)
sleep = sl.analyzer_from_counts(planted.counts[:, :9000:-1], bin_ms=10.0)

# %%
# The search chooses each assembly's time scale. We allow four assemblies; only those that beat the surrogates are kept.
# ``p_value`` says that the members fire together, and ``order_p_value`` that they do so in a fixed order.

assemblies = run.compute("cell_assemblies", bin_ms="auto", window_s="auto", n_assemblies=4, seed=0)
print(assemblies.get_assemblies())
print(assemblies.get_data().head())
print(assemblies.get_members().head())
sl.plot_cell_assemblies(run)

# %%
# Now look for replay. Here, sleep is another stretch of the simulation, played backwards at five times the speed.

replay = sleep.compute("cell_assemblies", model=assemblies.get_model(), speeds=(1, 2, 5, 10), reverse=True)
print(replay.get_events().query("p_value < 0.05").value_counts(["assembly", "speed"]))
sl.plot_replay(sleep)

# %%
# The same on a rat's linear track (nelpy/example-data), if ``SPIKELATENT_DATA`` names the folder of public data.
# The rat ran until 5375 s, and then rested. Without replay, about one event in twenty would be significant.

path = Path(os.environ.get("SPIKELATENT_DATA", ".")) / "sequences/linear_track.npz"
if path.exists():
    with np.load(path) as file:
        spikes = pd.DataFrame({"time_s": file["times"], "unit": file["units"]})
    session = sl.read_spike_table(spikes).sorting
    track, rest = (sl.analyzer_from_sorting(session.time_slice(*part)) for part in ((4425, 5375), (5375, 6360)))
    laps = track.compute("cell_assemblies", bin_ms="auto", window_s="auto", seed=0)
    events = sl.compute_cell_assemblies(rest, model=laps.get_model(), speeds=(5, 10, 20), reverse=True)
    print(laps.get_assemblies(), f"\n{(events['p_value'] < 0.05).sum()} of {len(events)} events are significant")
    sl.plot_cell_assemblies(track, time_range_s=(0, 300))
    sl.plot_replay(rest)
plt.show()
