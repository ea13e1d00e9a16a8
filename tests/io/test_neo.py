import neo
import numpy as np
import pandas as pd
import pytest
import quantities as pq
import spikeinterface.core as si

import spikelatent as sl


@pytest.mark.parametrize("storage", ["memory", "binary_folder", "zarr"])
def test_block_comes_back(storage, tmp_path):
    rng, block = np.random.default_rng(0), neo.Block(name="day 1", animal="m3")
    for start in (100.0, -2.0):
        segment = neo.Segment(name=f"from {start}")
        for name, n_spikes in (("01", 50), ("NA", 0)):
            times_ms = 1000 * (start + np.sort(rng.uniform(0, 5, n_spikes)))
            segment.spiketrains.append(
                neo.SpikeTrain(times_ms * pq.ms, t_start=start * pq.s, t_stop=(start + 5) * pq.s, name=name, area="CA1")
            )
        segment.epochs.append(
            neo.Epoch([start + 1] * pq.s, [500] * pq.ms, labels=["run"], name="laps", array_annotations={"speed": [3]})
        )
        segment.events.append(neo.Event([start + 2] * pq.s, labels=["tone"]))
        block.segments.append(segment)
    analyzer = sl.from_neo(block, format=storage, folder=None if storage == "memory" else tmp_path / "a")
    analyzer = analyzer if storage == "memory" else si.load_sorting_analyzer(analyzer.folder)
    assert analyzer.unit_ids.tolist() == ["01", "NA"]
    back = sl.to_neo(analyzer)
    assert (back.name, back.annotations["animal"]) == ("day 1", "m3")
    for old, new in zip(block.segments, back.segments, strict=True):
        for first, second in zip(old.spiketrains, new.spiketrains, strict=True):
            np.testing.assert_allclose(second.magnitude, first.rescale("s").magnitude, rtol=0, atol=5.1e-7)
            assert (second.name, second.annotations["area"], second.t_start, second.t_stop) == (
                first.name,
                "CA1",
                first.t_start,
                first.t_stop,
            )
        epoch = new.epochs[0]
        assert (epoch.name, epoch.times[0], float(epoch.durations[0]), epoch.labels[0]) == (
            "laps",
            old.epochs[0].times[0],
            0.5,
            "run",
        )
        assert (epoch.array_annotations["speed"][0], new.events[0].labels[0], new.name) == (3, "tone", old.name)


def test_analyzer_comes_back():
    plate = sl.simulate_plate(24, duration_s=5.0, seed=0)
    back = sl.from_neo(sl.to_neo(plate))
    assert np.array_equal(*(np.sort(analyzer.sorting.to_spike_vector()) for analyzer in (back, plate)))
    assert (back.sampling_frequency, back.get_total_duration()) == (
        plate.sampling_frequency,
        plate.get_total_duration(),
    )
    assert np.array_equal(back.get_channel_locations(), plate.get_channel_locations())
    pd.testing.assert_frame_equal(sl.well_table(back), sl.well_table(plate))


def test_lists_and_bad_input():
    assert sl.from_neo([neo.SpikeTrain([0.5] * pq.s, t_stop=1.0)] * 2).unit_ids.tolist() == [0, 1]
    with pytest.raises(ValueError, match="at least one segment"):
        sl.from_neo(neo.Block())
    with pytest.raises(TypeError, match="got a str"):
        sl.from_neo("file.nix")
