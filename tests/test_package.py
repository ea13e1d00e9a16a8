import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import spikelatent as sl

ROOT = Path(__file__).parents[1]


def test_import_is_light():
    code = "import sys, spikelatent; print(sorted({'torch', 'torch_geometric', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_every_public_name_is_in_the_reference():
    listed = (ROOT / "docs/api.rst").read_text().split()
    assert [name for name in sl.__all__ if name not in listed] == []


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("script", sorted((ROOT / "tutorials").glob("plot_*.py")), ids=lambda path: path.stem)
def test_tutorial_runs_and_draws(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = runpy.run_path(str(script), run_name="__main__")
    assert plt.get_fignums()
    if "sorting_pipeline" in script.stem:
        assert "x_std" in variables["sorter_locations"].dtype.names
        assert variables["reloaded"].get_num_units() >= 10
