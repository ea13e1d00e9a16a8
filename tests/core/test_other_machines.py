import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import spikeinterface.core as si
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from spikelatent.core.compiled import compiled
from spikelatent.core.progress import progress
from spikelatent.core.threads import one_thread, threads_for_large_work, using_threads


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


def counts():
    return {torch.get_num_threads(), *(pool["num_threads"] for pool in threadpool_info())}


def test_threads_are_limited_inside_and_restored_after():
    with threadpool_limits(2):
        before = torch.get_num_threads()
        torch.set_num_threads(2)
        try:
            with pytest.raises(KeyError), using_threads(1):
                assert counts() == {1}
                with using_threads(8):
                    assert counts() == {2}
                assert counts() == {1}
                raise KeyError
            with ThreadPoolExecutor(3) as pool:
                list(pool.map(one_thread(time.sleep), [0.05, 0.01, 0.1]))
            assert counts() == {2}
        finally:
            torch.set_num_threads(before)


@pytest.mark.parametrize(
    ("allowed", "loads", "cores", "expected"),
    [(1, [0] * 4, range(4), 1), (3, [0] * 4, range(4), 3), (4, [0] * 4, [1, 3], 2), (4, [99, 0, 99, 0], [0, 1, 2], 1)],
)
def test_large_work_gets_the_idle_cores_that_it_may_use(allowed, loads, cores, expected, monkeypatch):
    monkeypatch.setattr("psutil.cpu_percent", lambda *_, **__: loads)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(cores), raising=False)
    monkeypatch.setattr("spikelatent.core.threads.get_global_job_kwargs", lambda: {"max_threads_per_worker": allowed})
    assert threads_for_large_work() == expected
