"""Timing a call, and running a measurement in a process of its own, for its peak memory."""

import functools
import multiprocessing
import os
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd

# Set to anything, it makes `timed` count the process's CPU time and not the time that passes.
CPU_TIME = "DCNET_BENCHMARK_CPU_TIME"


class NoDataError(Exception):
    """A case needs a public data set that is not at hand."""


@functools.cache
def measure(case, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(case, *arguments).result()


def timed(call, repeats=1, has_children=False):
    """The least seconds that a call takes, and its result."""
    by_cpu = os.environ.get(CPU_TIME) and not has_children
    clock, seconds = time.process_time if by_cpu else time.perf_counter, []
    for _ in range(repeats):
        start = clock()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # thin nodes are expected
            result = call()
        seconds.append(clock() - start)
    return min(seconds), result


def peak_gigabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def real_table(name, file, **options):
    if not os.environ.get("DCNET_DATA"):
        raise NoDataError("DCNET_DATA is not set")
    if not (found := sorted((Path(os.environ["DCNET_DATA"]) / name).glob(f"{file}.csv*"))):
        raise NoDataError(f"DCNET_DATA has no {name}/{file}.csv")
    return pd.read_csv(found[0], **options)
