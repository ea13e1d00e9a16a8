"""Seeded properties. Those of chunks, jobs, a moved probe and a turned well are with their methods."""

import h5py
import neo
import numpy as np
import pandas as pd
import pytest
import spikeinterface.core as si
from hypothesis import given, settings
from hypothesis import strategies as st

import spikelatent as sl
from spikelatent.core.spikes import Spikes, count_bins
from spikelatent.wells.plates import Plate

RATE_HZ = 12_500
quick = settings(max_examples=20, deadline=None, derandomize=True, database=None)
samples = st.lists(st.integers(0, 3 * RATE_HZ), max_size=30)
ELECTRODES = ["A1_11", "A1_88", "B3_45"]


def trains_of(analyzer, units):
    return [(analyzer.sorting.get_unit_spike_train(unit) / analyzer.sampling_frequency).tolist() for unit in units]


@quick
@given(st.lists(st.tuples(samples, samples), min_size=1, max_size=3), st.sampled_from([0.08, 0.7, 100 / 3, 100, 5e3]))
def test_binning_keeps_every_spike(segments, bin_ms):
    segments = [*segments[:-1], (segments[-1][0], [0, *segments[-1][1]])]  # from_unit_dict drops a silent last segment
    trains = [dict(enumerate(np.sort(np.array(train, int)) for train in segment)) for segment in segments]
    analyzer = sl.analyzer_from_sorting(si.NumpySorting.from_unit_dict(trains, RATE_HZ))
    spikes = Spikes.from_analyzer(analyzer)
    for index, segment in enumerate(segments):
        counts = spikes.counts(index, 0.0, bin_ms / 1000, count_bins(spikes.durations_s[index], bin_ms / 1000))
        assert counts.sum(axis=1).tolist() == list(map(len, segment))
    assert Plate.from_analyzer(analyzer).counts(bin_ms, None).sum() == analyzer.sorting.count_total_num_spikes()


def write_axion(table, path):
    table.assign(a="", b="")[["a", "b", "Time (s)", "Electrode"]].to_csv(path, index=False, sep=";", decimal=",")
    return sl.read_axion(path, n_wells=6, duration_s=4.0)


def write_table(table, path):
    table.to_csv(path, index=False, encoding="utf-16")
    return sl.read_spike_table(path, n_wells=6)


def write_h5(table, path):
    table = table.sort_values("Electrode")
    with h5py.File(path, "w") as file:
        file["names"], file["sCount"] = np.unique(table["Electrode"].to_numpy("S"), return_counts=True)
        file["spikes"] = table["Time (s)"].to_numpy()
    return sl.read_mea_h5(path, n_wells=6, start_s=0.0)


def write_neo(table, path):
    times = [np.sort(table.loc[table["Electrode"] == name, "Time (s)"]) for name in ELECTRODES]
    trains = [neo.SpikeTrain(1e3 * own, 4e3, "ms", name=name) for name, own in zip(ELECTRODES, times, strict=True)]
    return sl.from_neo(sl.to_neo(sl.from_neo(trains)))


@pytest.mark.parametrize("round_trip", [write_axion, write_table, write_h5, write_neo])
@quick
@given(st.lists(st.tuples(st.integers(0, 3 * RATE_HZ), st.sampled_from(ELECTRODES)), max_size=40))
def test_each_reader_returns_what_was_written(round_trip, tmp_path_factory, spikes):
    # A first time of five decimals shows that commas mark decimals.
    rows = [(sample / RATE_HZ, name) for sample, name in [(1234, ELECTRODES[0]), *spikes]]
    analyzer = round_trip(pd.DataFrame(rows, columns=["Time (s)", "Electrode"]), tmp_path_factory.mktemp("a") / "file")
    assert analyzer.sorting.count_total_num_spikes() == len(rows)
    for name, train in zip(ELECTRODES, trains_of(analyzer, ELECTRODES), strict=True):
        assert train == pytest.approx(sorted(time for time, own in rows if own == name), abs=1e-9)
