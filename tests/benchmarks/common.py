"""What the benchmarks share. Run one with, for example, ``python -m tests.benchmarks.localization accuracy``."""

import argparse
import os
import time
import tracemalloc
from pathlib import Path

import pandas as pd
from spikeinterface.core import set_global_job_kwargs


def data_path(name):
    if "SPIKELATENT_DATA" not in os.environ:
        raise SystemExit(f"Skipped: this benchmark reads {name} from the folder in SPIKELATENT_DATA, which is not set.")
    return Path(os.environ["SPIKELATENT_DATA"]) / name


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def peak_megabytes(function, *args, **kwargs):
    """The result, and the most memory that Python and numpy held at once for it."""
    tracemalloc.start()
    try:
        return function(*args, **kwargs), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def show(rows, by=None):
    table = pd.DataFrame(rows)
    if by:
        table = table.groupby(by, sort=False).mean(numeric_only=True)
    print(table.round(3).to_string(), flush=True)


def main(*benchmarks):
    by_name = {benchmark.__name__: benchmark for benchmark in benchmarks}
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="+", choices=list(by_name))
    set_global_job_kwargs(progress_bar=False, n_jobs=1)
    for name in parser.parse_args().names:
        print(f"\n== {name}: {by_name[name].__doc__}", flush=True)
        by_name[name]()
