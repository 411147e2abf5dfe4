"""Run tasks through joblib, with a progress bar, one BLAS thread each, and a way to stop."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any, Self, TypeVar

import joblib
import numpy as np

from lmmformula._typing import Progress
from lmmformula.parallel.numerics import numerics
from lmmformula.parallel.progress import progress_bar

Check = Callable[[], None]  # raises if the fit has been stopped
Outcome = TypeVar("Outcome")

_MANY_TASKS = 64  # from here on, worker processes repay the seconds that they take to start


def _guarded(caller: int, function: Callable[..., Outcome], *arguments: object) -> Outcome:
    with numerics(borrow=caller == os.getpid()):
        return function(*arguments)


def _on_threads(
    function: Callable[..., Outcome], tasks: list[tuple[object, ...]], count: int
) -> Iterator[Outcome]:
    """joblib polls its threads, which costs about 20 ms a round: a fifth of a small fit."""
    pool = ThreadPoolExecutor(count)
    try:
        yield from pool.map(lambda task: function(*task), tasks)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # after Ctrl-C, tasks end at their check


class Runner:
    """A context in which tasks run. A copy sent to another process is serial and silent."""

    def __init__(
        self,
        n_jobs: int | None = 1,
        progress: Progress = False,
        label: str = "Fitting",
        stop: threading.Event | None = None,
    ) -> None:
        if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
            raise ValueError(f"n_jobs must be a count, or -1 for all cores, not {n_jobs!r}.")
        if progress not in ("auto", True, False):
            raise ValueError(f"progress must be 'auto', True or False, not {progress!r}.")
        self._n_jobs, self._progress, self._label = n_jobs, progress, label
        self._bar: Any = None
        self._stop = stop or threading.Event()
        self._stack = ExitStack()
        self._shown = 0.0  # when the bar was last drawn

    def __reduce__(self) -> tuple[Any, ...]:
        return Runner, ()

    def __enter__(self) -> Self:
        with ExitStack() as stack:  # undoes the first if the second is interrupted
            stack.enter_context(numerics())
            self._bar = stack.enter_context(progress_bar(self._progress, self._label))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *failure: object) -> None:
        # Threads cannot be interrupted from outside; they end at their next check.
        self._stop.set()
        self._stack.close()

    def serial(self) -> "Runner":
        """A runner for use inside one of this one's tasks, which stops when this one does."""
        return Runner(stop=self._stop)

    def check(self) -> None:
        """Called once an iteration, from any thread."""
        if self._stop.is_set():
            raise InterruptedError("The fit was stopped.")
        if self._bar is not None and time.monotonic() > self._shown + 0.5:
            self._shown = time.monotonic()
            self._bar.update(0)

    def map(
        self,
        function: Callable[..., Outcome],
        tasks: Iterable[tuple[object, ...]],
        light: bool = False,
    ) -> list[Outcome]:
        """function(*task) for each task, in order, on the backend that joblib is configured for.

        Without one, threads are used, since processes take seconds to start, unless the tasks
        are many. `light` tasks hold the GIL so much that threads would slow them down.
        """
        tasks = list(tasks)
        if self._bar is not None:
            self._bar.total = max(self._bar.total, self._bar.n + len(tasks))
        results = []
        for outcome in self._outcomes(partial(_guarded, os.getpid(), function), tasks, light):
            results.append(outcome)
            if self._bar is not None:
                self._bar.update()
        return results

    def _outcomes(
        self, function: Callable[..., Outcome], tasks: list[tuple[object, ...]], light: bool
    ) -> Iterable[Outcome]:
        # Processes are joblib's default. Asking for them would clash with require="sharedmem".
        prefer = "threads" if len(tasks) < _MANY_TASKS else None
        backend, configured = joblib.parallel.get_active_backend(prefer=prefer)
        is_slowed = light and getattr(backend, "uses_threads", False)
        if self._n_jobs == 1 or len(tasks) < 2 or is_slowed:
            return (function(*task) for task in tasks)
        if type(backend) is joblib.parallel.ThreadingBackend:
            count = backend.effective_n_jobs(self._n_jobs or configured)
            return _on_threads(function, tasks, count)
        streams = self._bar is not None and backend.supports_return_generator
        pool = joblib.Parallel(
            self._n_jobs,
            prefer=prefer,
            batch_size=1 + len(tasks) // 200,
            pre_dispatch="all",
            max_nbytes=None,
            return_as="generator" if streams else "list",
        )
        return pool(joblib.delayed(function)(*task) for task in tasks)
