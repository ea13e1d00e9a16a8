import os

import numpy as np
import pytest
import safetensors.numpy

import spikelatent as sl
from spikelatent.core.model_files import write_model_file


def test_unusable_files_are_refused_by_name(tmp_path):
    arrays = {"weight": np.ones(1000)}
    write_model_file(tmp_path / "newer", {"format_version": 99}, arrays)
    write_model_file(tmp_path / "unknown", {"class": "Other", "parameters": {}}, arrays)
    safetensors.numpy.save_file(arrays, tmp_path / "foreign")
    (tmp_path / "cut").write_bytes((tmp_path / "newer").read_bytes()[:-10])
    for name, message in [
        ("newer", "version 99"),
        ("unknown", "unknown"),
        ("foreign", "not a spikelatent"),
        ("cut", "truncated"),
    ]:
        with pytest.raises(ValueError, match=f"{name} .*{message}"):
            sl.load_model(tmp_path / name)
    with pytest.raises(FileNotFoundError, match="missing"):
        sl.load_model(tmp_path / "missing")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    (tmp_path / "model").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_model_file(tmp_path / "model", {}, {"weight": np.ones(3)})
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
