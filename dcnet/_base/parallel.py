"""Running a task over times, folds or draws, with a progress bar."""

import math
import numbers
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import joblib
import numpy as np

from dcnet._base.errors import InputError

T = TypeVar("T")
Task = Callable[..., Iterator[T]]

_QUIET_SECONDS = 2.0
_BLOCKS_A_WORKER = 4
_LONGEST_BLOCK = 16  # results, and so the progress bar, arrive a block at a time


def _run_block(task: Task[T], shared: Any, items: Any, arguments: tuple[Any, ...]) -> list[T]:
    return list(task(shared, items, *arguments))


@dataclass
class Workers:
    """Runs ``task(shared, items, *arguments)``, a generator with one result for each item.

    A task sees consecutive items, so that it can start each from the last.
    """

    shared: Any
    n_jobs: int | None = None
    progress: bool | None = None
    _scattered: tuple[Any, Any] | None = None

    def __post_init__(self) -> None:
        if self.n_jobs is not None and (
            not isinstance(self.n_jobs, numbers.Integral) or not self.n_jobs
        ):
            raise InputError(f"n_jobs={self.n_jobs!r} must be a number of workers, or -1 for all.")
        if not isinstance(self.progress, int | np.bool_ | None) or self.progress not in (
            None,
            0,
            1,
        ):
            raise InputError(f"progress={self.progress!r} must be True, False or None.")

    def map(self, task: Task[T], items: Any, label: str, *arguments: Any) -> list[T]:
        """The results, in the order of the items."""
        return list(self.stream(task, items, label, *arguments))

    def stream(self, task: Task[T], items: Any, label: str, *arguments: Any) -> Iterator[T]:
        """The same, one at a time."""
        results = self._results(task, items, arguments)
        if self.progress is False or (self.progress is None and not _is_watched()):
            return results
        from tqdm.auto import tqdm  # it can load the notebook widgets

        delay = 0 if self.progress else _QUIET_SECONDS
        return iter(tqdm(results, label, len(items), leave=False, delay=delay))

    def _results(self, task: Task[T], items: Any, arguments: tuple[Any, ...]) -> Iterator[T]:
        n_workers = joblib.effective_n_jobs(self.n_jobs)
        if n_workers == 1 or len(items) < 2:
            yield from task(self.shared, items, *arguments)
            return
        shared = self._on_workers()
        size = min(math.ceil(len(items) / (n_workers * _BLOCKS_A_WORKER)), _LONGEST_BLOCK)
        calls = (
            joblib.delayed(_run_block)(task, shared, items[first : first + size], arguments)
            for first in range(0, len(items), size)
        )
        try:
            parallel = joblib.Parallel(n_workers, return_as="generator", batch_size=1)
        except ValueError:  # some backends return all results at once
            parallel = joblib.Parallel(n_workers, batch_size=1)
        for block in parallel(calls):
            yield from block

    def _on_workers(self) -> Any:
        """The shared data, or under Dask a handle to the copy that each worker got once."""
        with joblib.parallel_config() as config:
            client = getattr(config["backend"], "client", None)
        if client is None:
            return self.shared
        if self._scattered is None or self._scattered[0] is not client:
            self._scattered = client, client.scatter([self.shared], broadcast=True, hash=False)[0]
        return self._scattered[1]


def _is_watched() -> bool:
    """Whether a person sees standard error: on a terminal or in a notebook."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
