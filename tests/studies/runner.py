"""Running the replications of a study, and summarising them."""

import warnings
import zlib
from dataclasses import dataclass

import joblib
import numpy as np
from tqdm import tqdm


def _replicate(function, arguments, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # thin nodes are expected; NaN estimates are counted
        return function(np.random.default_rng(seed), *arguments)


@dataclass
class Runner:
    """`runs` overrides each study's own number. `cache` is a folder that keeps finished cells."""

    runs: int | None = None
    n_jobs: int = -1
    cache: str | None = None
    progress: bool = True

    def __call__(self, function, *arguments, runs=200):
        """Each of the function's named results, stacked over the runs."""
        label = f"{function.__name__}{arguments}"
        stacked = joblib.Memory(self.cache, verbose=0).cache(
            _stacked, ignore=["runner", "function"]
        )
        return stacked(self, function, arguments, label, self.runs or runs)


def _stacked(runner, function, arguments, label, runs):
    # The seeds follow from the label, so no seed is ever chosen.
    calls = (
        joblib.delayed(_replicate)(function, arguments, [zlib.crc32(label.encode()), k])
        for k in range(runs)
    )
    results = joblib.Parallel(runner.n_jobs, return_as="generator")(calls)
    results = list(tqdm(results, label, runs, disable=not runner.progress, mininterval=5))
    return {name: np.array([one[name] for one in results], dtype=float) for name in results[0]}


def runs_at(n):
    return 500 if n <= 100 else 200


def covers(lower, truth, upper):
    """Whether intervals hold the truth. A missing interval counts as a miss."""
    return (np.asarray(lower) <= truth) & (truth <= np.asarray(upper))


def curve_covers(res, truth, **options):
    """Times by terms."""
    limits = res.conf_int(**options).to_numpy()
    return covers(limits[:, 0::2], truth, limits[:, 1::2])


def mean_and_error(values):
    """The mean over everything, and its Monte Carlo error from the runs on the first axis."""
    by_run = np.ma.masked_invalid(values.reshape(len(values), -1)).mean(axis=1).compressed()
    return by_run.mean(), by_run.std() / np.sqrt(len(by_run))


def percent(values):
    if np.isnan(values).all():
        return "no estimate"
    mean, error = mean_and_error(values)
    return f"{100 * mean:.1f} ({100 * error:.1f})"


def number(values, decimals=3):
    mean, error = mean_and_error(values)
    return f"{mean:.{decimals}f} ({error:.{decimals}f})"


def integrated(squared_errors):
    """Each run's trapezoid mean over an even grid, among the times that have an estimate."""
    weights = np.isfinite(squared_errors) * np.r_[0.5, np.ones(squared_errors.shape[1] - 2), 0.5]
    return np.nansum(squared_errors * weights, axis=1) / weights.sum(axis=1)
