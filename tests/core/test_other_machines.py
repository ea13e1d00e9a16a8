import time

import spikeinterface.core as si

from spikelatent.core.compiled import compiled
from spikelatent.core.progress import progress


def test_loops_compile_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    assert compiled()(lambda number: number + 1)(1) == 2


def test_a_log_gets_only_the_ends_of_a_progress_bar(capsys):
    before = si.get_global_job_kwargs()["progress_bar"]
    si.set_global_job_kwargs(progress_bar=True)
    try:
        for _ in progress(range(4), "work", 4):
            time.sleep(0.11)
    finally:
        si.set_global_job_kwargs(progress_bar=before)
    assert capsys.readouterr().err.count("work") == 2
