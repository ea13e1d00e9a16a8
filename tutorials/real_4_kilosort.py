"""
Real data: where are Kilosort's units?
======================================

Kilosort reports each unit's largest channel, which places it to within a contact at best. Its templates, the units' mean
waveforms, say more. These 15 units are from a Neuropixels 1 probe, by Fabre et al.; there are no traces.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import spikeinterface.core as si
from probeinterface import Probe

import spikelatent as sl

si.set_global_job_kwargs(progress_bar=False)
folder = sl.fetch_data("kilosort")[0].parent  # yours: Path("kilosort_output")
rate_hz = 30_000.0

# %%
# Kilosort stores its templates whitened, which distorts how they fall off with distance. Undo that first.

waveforms = np.load(folder / "templates.npy") @ np.load(folder / "whitening_mat_inv.npy")
contacts_um = np.load(folder / "channel_positions.npy")
probe = Probe()
probe.set_contacts(contacts_um)
probe.set_device_channel_indices(np.arange(len(contacts_um)))
trough = int(np.median(waveforms.min(axis=2).argmin(axis=1)))
templates = si.Templates(waveforms, rate_hz, nbefore=trough, is_in_uV=False, probe=probe)

# %%
# ``x`` runs across the probe and ``y`` along it. ``z`` is the distance from its face, and is the least certain. After merges or
# splits in Phy, these rows are still Kilosort's templates, and not your clusters.

positions_um = sl.localize_templates(templates)
heights = np.ptp(waveforms, axis=1)
largest = heights.argmax(axis=1)
table = pd.DataFrame(positions_um, columns=["x", "y", "z"]).rename_axis("template")
table["from the largest channel"] = np.linalg.norm(positions_um[:, :2] - contacts_um[largest], axis=1)
print(table.round(1))

# %%
# Nobody knows where these somas were, but you can see whether a position is reasonable. Each square is a contact, darker where
# the unit's spike is larger. The cross is our estimate of the soma, which need not lie at the darkest contact.

figure, axes = plt.subplots(1, 6, figsize=(11, 3.6), layout="constrained")
for ax, unit in zip(axes, np.linspace(0, len(waveforms) - 1, len(axes)).astype(int), strict=True):
    near = np.abs(contacts_um[:, 1] - contacts_um[largest[unit], 1]) <= 80
    ax.scatter(*contacts_um[near].T, c=heights[unit, near], cmap="Greys", vmin=0, marker="s", s=130, edgecolor="0.6")
    ax.plot(*positions_um[unit, :2], "+", color="crimson", markersize=14, markeredgewidth=2.5)
    ax.set(title=f"template {unit}", xlabel="x (µm)", xlim=(-25, 95), aspect="equal")
axes[0].set_ylabel("y (µm)")
plt.show()
