"""Input past a limit is refused before the work, in a process that could not hold it."""

import subprocess
import sys

import pytest

SCRIPT = """
import resource
import neo, numpy as np, pandas as pd, scipy.sparse, spikeinterface.core as si, spikelatent as sl

resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30, 6 * 2**30))
def table(last_s):
    return sl.read_spike_table(pd.DataFrame({"unit": [0, 1], "time_s": [0.5, last_s]}))
fine = sl.from_neo([neo.SpikeTrain([0.1234567], units="s", t_stop=130.0)] * 2)
many = sl.analyzer_from_counts(np.ones((4000, 8), int), 1000.0)
for job in sys.argv[1:]:
    try:
        eval(job)
        print("accepted")
    except ValueError as error:
        print(error)
"""
REFUSALS = {
    "table(1e12)": "A spike lies at 1e+12 s",
    "sl.from_neo([neo.SpikeTrain([1e12], units='s', t_stop=2e12)])": "A spike lies at 1e+12 s",
    "sl.analyzer_from_sorting(si.NumpySorting.from_unit_dict({0: np.array([10**15])}, 1e3))": "must be at most",
    "sl.compute_well_embeddings(table(3e7))": "stray spike time",
    "sl.compute_cell_assemblies(table(3e7))": "stray spike time",
    "sl.compute_functional_connectivity(table(3e7))": "the limit is 100,000",
    "sl.compute_well_embeddings(fine, bin_ms=0.001)": "the limit is 10,000,000",
    "sl.compute_cell_assemblies(fine, bin_ms=0.001)": "the limit is 10,000,000",
    "sl.compute_functional_connectivity(fine, bin_ms=0.001)": "the limit is 10,000,000",
    "sl.compute_stimulus_responses(fine, onsets_s=[0], ms_after=32e3, bin_ms=0.001)": "the limit is 10,000,000",
    "sl.compute_stimulus_responses(table(9), onsets_s=[0], bin_ms=0.001)": "bin_ms must be at least 0.01",
    "sl.compute_functional_connectivity(many, window_s=1.0, step_s=0.2)": "GiB. Raise step_s",
    "sl.AssemblyDetector().fit(scipy.sparse.eye_array(50_000))": "select fewer units",
    "sl.RollAE.published(n_components=4096).fit(np.ones((2, 64, 1200)))": "Lower n_components",
    "sl.compute_well_metrics(table(3e7))": "accepted",
}


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce RLIMIT_AS")
def test_refusals_under_a_cap_on_memory():
    command = [sys.executable, "-c", f"import sys\n{SCRIPT}", *REFUSALS]
    lines = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()
    assert [
        (job, line) for (job, wanted), line in zip(REFUSALS.items(), lines, strict=True) if wanted not in line
    ] == []
