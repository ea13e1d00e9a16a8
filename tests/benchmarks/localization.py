"""Localization against SpikeInterface's own methods. The defaults were chosen on seeds 100 and 101."""

import itertools

import numpy as np
import spikeinterface.core as si
from probeinterface import generate_multi_columns_probe
from spikeinterface.core.base import base_peak_dtype
from spikeinterface.generation import generate_drifting_recording
from spikeinterface.preprocessing import compute_motion
from spikeinterface.sortingcomponents.peak_localization import localize_peaks

import spikelatent as sl

from .biophysical import ground_truth
from .common import data_path, main, peak_megabytes, show, timed

PROBES = ("square_15um", "neuropixels1_64")
# The slow methods see every n-th spike.
PEERS = {"center_of_mass": 1, "grid_convolution": 3, "monopolar_triangulation": 30}


def make_case(probe, noise_uv, seed):
    case = ground_truth(data_path(f"templates/{probe}.npz"), noise_uv, seed)
    return case, case.soma_um[case.unit_of_peak]


def compare(recording, peaks, true_um):
    row = {}
    for method, step in PEERS.items():
        row[method] = np.nanmean(errors(localize_peaks(recording, peaks[::step], method=method), true_um[::step]))
    row |= sl.score_locations(localize_peaks(recording, peaks, method="vae"), true_um)
    return row | {"ratio": row["error_um"] / min(row[method] for method in PEERS)}


def errors(locations, true_um):
    return np.hypot(locations["x"] - true_um[:, 0], locations["y"] - true_um[:, 1])


def accuracy():
    """mean error in um; ratio is ours to the best of SpikeInterface"""
    rows = []
    for probe, noise_uv, seed in itertools.product(PROBES, (10, 20, 30), (0, 1, 2)):
        case, true_um = make_case(probe, noise_uv, seed)
        row = {"probe": probe, "noise_uv": noise_uv, "seed": seed} | compare(case.recording, case.peaks, true_um)
        untrained = sl.VAELocalizer(max_epochs=0, random_state=0).fit(case.recording, case.peaks[:500])
        row["untrained"] = errors(untrained.transform(case.recording, case.peaks), true_um).mean()
        row["paper_com"] = errors(sl.nearest_center_of_mass(case.recording, case.peaks), true_um).mean()
        rows.append(row | {"ratio_to_paper_com": row["error_um"] / row["paper_com"]})
    show(rows)
    show(rows, by=["probe", "noise_uv"])


def dead_channels():
    """a fifth of the channels flat or removed, at 20 uV"""
    rows = []
    for probe in PROBES:
        case, true_um = make_case(probe, 20, 0)
        traces, positions = case.recording.get_traces(), case.recording.get_channel_locations()
        live = np.random.default_rng(0).permutation(len(positions)) >= 0.2 * len(positions)
        traces = traces * live
        recording = si.NumpyRecording([traces], case.recording.sampling_frequency)
        recording.set_probe(case.recording.get_probe())
        peaks = case.peaks.copy()
        distances = np.linalg.norm(positions[:, None] - positions, axis=2)[peaks["channel_index"]]
        near = live & (distances <= np.where(live, distances, np.inf).min(axis=1, keepdims=True) + 10)
        peaks["channel_index"] = np.where(near, traces[peaks["sample_index"]], np.inf).argmin(axis=1)
        rows.append({"probe": probe, "dead": "flat"} | compare(recording, peaks, true_um))
        peaks["channel_index"] = np.cumsum(live)[peaks["channel_index"]] - 1
        kept = recording.select_channels(recording.channel_ids[live])
        rows.append({"probe": probe, "dead": "removed"} | compare(kept, peaks, true_um))
    show(rows)


def variants():
    """other settings and a moved model, at 10 uV; then clustering into 50 by location"""
    for probe in PROBES:
        other, _ = make_case(probe, 10, 1)
        moved = sl.VAELocalizer(random_state=0).fit(other.recording, other.peaks)
        case, true_um = make_case(probe, 10, 0)
        recording, peaks = case.recording, case.peaks
        own = sl.VAELocalizer(random_state=0).fit(recording, peaks)
        found = {
            "defaults": own.transform(recording, peaks),
            "jitter of 10 uV": own.set_params(amplitude_jitter_uv=10.0).transform(recording, peaks),
            "trained on other cells": moved.transform(recording, peaks),
            "paper's centre of mass": sl.nearest_center_of_mass(recording, peaks),
        }
        rows = []
        for name, locations in found.items():
            row = {"probe": probe, "method": name} | sl.score_locations(locations, true_um)
            for weight in (0, 6):
                scores = sl.score_clustering(
                    recording, peaks, locations, case.sorting, n_clusters=50, waveform_weight_um=weight
                )
                row[f"accuracy_alpha_{weight}"] = scores["accuracy"]
            rows.append(row)
        sampled = localize_peaks(recording, peaks[::20], method="hmc")
        show([*rows, {"probe": probe, "method": "hmc"} | sl.score_locations(sampled, true_um[::20])])


def noise_case(n_columns, n_rows, duration_s, peaks_per_s, pitch_um, in_memory):
    probe = generate_multi_columns_probe(n_columns, n_rows, pitch_um, pitch_um)
    probe.set_device_channel_indices(np.arange(n_columns * n_rows))
    recording = si.generate_recording(n_columns * n_rows, durations=[duration_s], set_probe=False, seed=0)
    if in_memory:
        recording = si.NumpyRecording([recording.get_traces()], recording.sampling_frequency)
    recording.set_probe(probe)
    rng = np.random.default_rng(0)
    peaks = np.zeros(round(duration_s * peaks_per_s), base_peak_dtype)
    peaks["sample_index"] = np.sort(rng.integers(recording.get_num_samples(), size=len(peaks)))
    peaks["channel_index"] = rng.integers(n_columns * n_rows, size=len(peaks))
    return recording, peaks


def speed():
    """microseconds a spike with a fitted model, training time, and memory"""
    rows = []
    for shape, duration_s in [((10, 10), 60), ((2, 192), 20), ((16, 24), 20), ((32, 32), 8)]:
        recording, peaks = noise_case(*shape, duration_s, 20_000 / duration_s, 15, in_memory=True)
        model = sl.VAELocalizer(max_epochs=1, random_state=0).fit(recording, peaks[::10])
        row = {"channels": f"{shape[0]} x {shape[1]}"}
        for method, arguments in [("vae", {"model": model}), ("center_of_mass", {})]:
            runs = [timed(localize_peaks, recording, peaks, method=method, method_kwargs=arguments) for _ in range(3)]
            row[method] = 1e6 * min(seconds for _, seconds in runs) / len(peaks)
        # Reading the chunks and setting up cost the same for any number of spikes, so the slope is a spike's own cost.
        few, many = (min(timed(model.transform, recording, np.repeat(peaks, n))[1] for _ in range(3)) for n in (1, 4))
        rows.append(
            row | {"ratio": row["vae"] / row["center_of_mass"], "one_more_spike": 1e6 * (many - few) / (3 * len(peaks))}
        )
    show(rows)

    case, _ = make_case(PROBES[0], 10, 0)
    _, training_s = timed(sl.VAELocalizer(random_state=0).fit, case.recording, case.peaks)
    _, monopolar_s = timed(localize_peaks, case.recording, case.peaks[:4000], method="monopolar_triangulation")
    show([{"training_s": training_s, "monopolar_4000_s": monopolar_s, "ratio": training_s / monopolar_s}])

    rows = []
    for duration_s in (30, 300):
        recording, peaks = noise_case(10, 10, duration_s, 400, 15, in_memory=False)
        arguments = {"method": "vae", "method_kwargs": {"max_epochs": 1}}
        locations, megabytes = peak_megabytes(localize_peaks, recording, peaks, **arguments)
        rows.append({"duration_s": duration_s, "megabytes_beyond_output": megabytes - locations.nbytes / 1e6})
    show(rows)


def motion():
    """root mean square error in um of the motion that Dredge estimates from each method's positions"""
    probe = sl.neuropixels_probe("NP1000", 128)
    for seed in (0, 1):
        drift = {
            "drift_mode": "zigzag",
            "non_rigid_gradient": None,
            "t_start_drift": 5.0,
            "t_end_drift": None,
            "period_s": 40,
        }
        vector = {
            "displacement_sampling_frequency": 5.0,
            "drift_start_um": [0, 20],
            "drift_stop_um": [0, -20],
            "drift_step_um": 1,
            "motion_list": [drift],
        }
        _, drifting, _, extra = generate_drifting_recording(
            probe=probe,
            num_units=60,
            duration=45.0,
            generate_displacement_vector_kwargs=vector,
            extra_outputs=True,
            seed=seed,
        )
        recording = si.NumpyRecording([drifting.get_traces()], drifting.sampling_frequency)
        recording.set_probe(drifting.get_probe())
        true_um = extra["displacement_vectors"][:, 1, 0]
        row = {"seed": seed}
        for preset in ("dredge_vae", "dredge"):
            estimate, row[f"{preset}_s"] = timed(compute_motion, recording, preset=preset)
            error = (
                estimate.displacement[0]
                - np.interp(estimate.temporal_bins_s[0], np.arange(len(true_um)) / 5, true_um)[:, None]
            )
            row[preset] = np.sqrt(np.mean((error - error.mean(axis=0)) ** 2))
        show([row])


if __name__ == "__main__":
    main(accuracy, dead_channels, variants, speed, motion)
