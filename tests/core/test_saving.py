"""Real faults while a result is saved: the process dies, or the disk takes no more."""

import gc
import itertools
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import spikeinterface.core as si

import spikelatent as sl

NAME = "functional_connectivity"
pytestmark = pytest.mark.parametrize("storage", ["binary_folder", "zarr"])


def stored(tmp_path, storage):
    counts = np.random.default_rng(0).poisson(1, (6, 600))
    analyzer = sl.analyzer_from_counts(counts, 50.0, format=storage, folder=tmp_path / "a")
    analyzer.compute(NAME, window_s=10.0)
    return analyzer


def contents(analyzer):
    extension = analyzer.get_extension(NAME)
    return extension and (extension.params, extension.get_data().tolist(), extension.get_data("windows").to_dict())


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_killed_process_leaves_the_old_result_or_the_new(storage, tmp_path):
    original, outcomes = stored(tmp_path, storage), []
    fresh, work = original.copy(), original.folder.with_stem("b")
    fresh.compute(NAME, window_s=4.0)
    for n_allowed in itertools.count():
        shutil.copytree(original.folder, work)
        if (child := os.fork()) == 0:
            recompute_and_die(work, n_allowed)
        finished = os.waitpid(child, 0)[1] == 0
        outcomes.append([contents(original), contents(fresh)].index(contents(si.load_sorting_analyzer(work))))
        si.load_sorting_analyzer(work).compute(NAME, window_s=10.0)
        assert not list(work.glob(".saving*")) and contents(si.load_sorting_analyzer(work)) == contents(original)
        shutil.rmtree(work)
        if finished:
            break
        assert n_allowed < 100
    assert outcomes == sorted(outcomes) and outcomes.count(1) > 3 and outcomes[0] == 0


def recompute_and_die(folder, n_allowed):
    """Exit without any clean-up just before a change to the folder. In the scratch folder, only one file counts."""
    changes = itertools.count()

    def watch(event, arguments):
        if event not in ("open", "os.rename", "os.remove", "shutil.rmtree"):
            return
        writes = isinstance(arguments[1], str) and arguments[1][0] in "wx"
        paths = [str(path) for path in arguments[: 1 + (event == "os.rename")]]
        visible = any(path.startswith(str(folder)) and ".saving" not in path for path in paths)
        counts = (writes or event != "open") and (visible or paths[0].endswith(("info.json", "ready", "new")))
        if counts and next(changes) == n_allowed:
            os._exit(1)

    try:
        analyzer = si.load_sorting_analyzer(folder)
        sys.addaudithook(watch)
        analyzer.compute(NAME, window_s=4.0)
        os._exit(0)
    finally:
        os._exit(2)


@pytest.mark.skipif(sys.platform == "win32", reason="needs RLIMIT_FSIZE")
def test_a_full_disk_leaves_the_old_result(storage, tmp_path):
    analyzer = stored(tmp_path, storage)
    code = (
        "import resource, sys, spikelatent, spikeinterface.core as si; analyzer = si.load_sorting_analyzer(sys.argv[1]);"
        f"resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)); analyzer.compute({NAME!r}, window_s=4.0)"
    )
    assert (
        "OSError"
        in subprocess.run([sys.executable, "-c", code, analyzer.folder], capture_output=True, text=True).stderr
    )
    assert contents(si.load_sorting_analyzer(analyzer.folder)) == contents(analyzer)
    assert not list(analyzer.folder.glob(".saving*"))


def test_copies_of_a_lazy_analyzer_share_no_files(storage, tmp_path):
    original = stored(tmp_path, storage)
    expected, lazy = contents(original), si.load_sorting_analyzer(original.folder, lazy=True)
    kept = lazy.copy()
    lazy.copy()
    gc.collect()
    assert contents(lazy) == expected
    lazy.compute(NAME, window_s=4.0)
    assert contents(kept) == expected
