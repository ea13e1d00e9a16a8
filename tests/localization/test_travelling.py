"""Analyzers with our locations, away from their model's file and from spikelatent."""

import subprocess
import sys

import numpy as np
import pytest
import spikeinterface.core as si

COLLEAGUE = """
import sys, spikeinterface.core as si
analyzer = si.load_sorting_analyzer(sys.argv[1])
selected = analyzer.select_units([0, 1], format="binary_folder", folder=sys.argv[2])
print(selected.get_extension("unit_locations").get_data().shape)
analyzer.merge_units([[0, 1]], sparsity_overlap=0)
"""


@pytest.fixture(params=["binary_folder", "zarr"])
def analyzer(request, truth, localizer, tmp_path):
    localizer.save(path := tmp_path / "model.safetensors")
    recording = truth.recording.save(folder=tmp_path / "traces")
    analyzer = si.create_sorting_analyzer(truth.sorting, recording, format=request.param, folder=tmp_path / "a")
    analyzer.compute(["random_spikes", "templates"])
    analyzer.compute("unit_locations", method="vae", model=path)
    analyzer.compute("spike_locations", method="vae", method_kwargs={"model": localizer})
    path.unlink()
    return analyzer


@pytest.mark.parametrize("mode", ["soft", "hard"])
def test_splitting_needs_no_model_file(analyzer, mode):
    halves = np.array_split(np.arange(analyzer.sorting.count_num_spikes_per_unit()[0]), 2)
    for each in (analyzer, si.load_sorting_analyzer(analyzer.folder)):
        assert each.get_extension("unit_locations").params["method"] == "vae"
        before, after = (
            own.get_extension("unit_locations").get_data()
            for own in (each, each.split_units({0: halves}, splitting_mode=mode))
        )
        np.testing.assert_allclose(after[-2:, :2], before[[0, 0], :2], atol=3)


def test_a_colleague_reads_and_selects_and_is_told_what_to_install_to_merge(analyzer, tmp_path):
    ran = subprocess.run(
        [sys.executable, "-c", COLLEAGUE, analyzer.folder, tmp_path / "b"], capture_output=True, text=True
    )
    assert ran.stdout.endswith("(2, 3)\n") and "install and import spikelatent" in ran.stderr.splitlines()[-1]
    returned = si.load_sorting_analyzer(tmp_path / "b").merge_units([[0, 1]], sparsity_overlap=0)
    assert np.isfinite(returned.get_extension("unit_locations").get_data()).all()
