"""Run tasks through joblib, with a progress bar, one BLAS thread each, and a way to stop."""

import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, Self, TypeVar

import joblib
import numpy as np

from lmmformula._numerics import numerics
from lmmformula._progress import progress_bar
from lmmformula._typing import Progress

Outcome = TypeVar("Outcome")

_MANY_TASKS = 64  # from here on, worker processes repay the seconds that they take to start
_POLL = 0.1  # seconds. A wait with no timeout is deaf to Ctrl-C on Windows, or beside polars

_current: ContextVar["Runner | None"] = ContextVar("runner", default=None)


def checkpoint() -> None:
    """Where long work ends if its fit was stopped. Threads cannot be interrupted from outside."""
    if runner := _current.get():
        runner.check()


@contextmanager
def _start_method_left_open() -> Iterator[None]:
    """Let the user still choose multiprocessing's start method after this context, if they had not.

    Starting joblib's workers fixes it at the platform's default, though they do not use it.
    """
    was_open = multiprocessing.get_start_method(allow_none=True) is None
    try:
        yield
    finally:
        default = multiprocessing.get_all_start_methods()[0]
        if was_open and multiprocessing.get_start_method(allow_none=True) == default:
            multiprocessing.set_start_method(None, force=True)


def _guarded(
    runner: "Runner | None", caller: int, function: Callable[..., Outcome], *arguments: object
) -> Outcome:
    """Return function(*arguments), run as a task of `runner` for the process with id `caller`."""
    token = _current.set(runner)
    try:
        with numerics(borrow=caller == os.getpid()):
            return function(*arguments)
    finally:
        _current.reset(token)


def _on_threads(
    function: Callable[..., Outcome], tasks: list[tuple[object, ...]], count: int
) -> Iterator[Outcome]:
    """Yield function(*task) for each task, in order, from `count` threads.

    joblib polls its own threads, which costs about 20 ms a round: a fifth of a small fit.
    """
    pool = ThreadPoolExecutor(count)
    try:
        for future in [pool.submit(function, *task) for task in tasks]:
            while wait([future], _POLL).not_done:
                pass
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # running tasks end at a `checkpoint`


class Runner:
    """A context in which tasks run. A copy sent to another process is serial and silent."""

    def __init__(
        self,
        n_jobs: int | None = 1,
        progress: Progress = False,
        label: str = "Fitting",
    ) -> None:
        if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
            raise ValueError(f"n_jobs must be a count, or -1 for all cores, not {n_jobs!r}.")
        if progress not in ("auto", True, False):
            raise ValueError(f"progress must be 'auto', True or False, not {progress!r}.")
        self._n_jobs, self._progress, self._label = n_jobs, progress, label
        self._bar: Any = None
        self._stop = threading.Event()
        self._stack = ExitStack()
        self._outer: Runner | None = None  # the one in whose task this one was entered
        self._shown = 0.0  # when the bar was last drawn

    def __reduce__(self) -> tuple[Any, ...]:
        return Runner, ()

    def __enter__(self) -> Self:
        self._outer = _current.get()
        with ExitStack() as stack:  # undoes the earlier ones if a later one is interrupted
            stack.enter_context(numerics())
            stack.enter_context(_start_method_left_open())
            self._bar = stack.enter_context(progress_bar(self._progress, self._label))
            stack.callback(_current.reset, _current.set(self))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *failure: object) -> None:
        self._stop.set()
        self._stack.close()

    def serial(self) -> "Runner":
        """A runner for use inside one of this one's tasks."""
        return Runner()

    def check(self) -> None:
        """Raise if the fit was stopped, and keep the bar's clock going. For any thread."""
        if self._outer is not None:
            self._outer.check()
        if self._stop.is_set():
            raise InterruptedError("The fit was stopped.")
        if self._bar is not None and time.monotonic() > self._shown + 0.5:
            self._shown = time.monotonic()
            self._bar.update(0)

    def expect(self, count: int) -> None:
        """Tell the bar of so many more tasks."""
        if self._bar is not None:
            self._bar.total = max(self._bar.total, self._bar.n + count)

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
        self.expect(len(tasks))
        results = []
        guarded = partial(_guarded, _current.get(), os.getpid(), function)
        for outcome in self._outcomes(guarded, tasks, light):
            results.append(outcome)
            if self._bar is not None:
                self._bar.update()
        return results

    def _outcomes(
        self, function: Callable[..., Outcome], tasks: list[tuple[object, ...]], light: bool
    ) -> Iterable[Outcome]:
        """Return the tasks' outcomes in order, from this thread, other threads or joblib."""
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
