"""Shared by the tests and by the examples in docstrings."""

import os
from pathlib import Path

import matplotlib
import pytest
from spikeinterface.core import set_global_job_kwargs

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _quiet_and_tidy():
    import matplotlib.pyplot as plt

    set_global_job_kwargs(progress_bar=False, n_jobs=1)
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def data():
    if "SPIKELATENT_DATA" not in os.environ:
        pytest.skip("needs the public data sets: set SPIKELATENT_DATA to their folder")
    return Path(os.environ["SPIKELATENT_DATA"])
