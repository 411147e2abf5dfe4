"""Run tasks through joblib, with a progress bar, one BLAS thread each, and a way to stop."""

import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, Self

import joblib
import numpy as np
from numba.core import event
from threadpoolctl import ThreadpoolController

Check = Callable[[], None]  # raises if the fit has been stopped

_MANY_TASKS = 64
_lock = threading.Lock()
_limiters: list[Any] = []


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def numerics() -> Iterator[None]:
    """One BLAS thread, so that sums do not depend on the machine, and no floating-point noise.

    The limit is the whole process's, so it is lifted when the last thread that needs it leaves.
    """
    with _lock:
        _limiters.append(None if _limiters else _blas().limit(limits=1, user_api="blas"))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _lock:
            if (limiter := _limiters.pop()) is not None:
                limiter.restore_original_limits()


def _guarded(function: Callable[..., Any], *arguments: Any) -> Any:
    with numerics():
        return function(*arguments)


def _is_interactive() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


class _CompileNotice(event.Listener):
    """Says in the bar that kernels are being compiled. Loading them from the cache is silent."""

    def __init__(self, bar: Any) -> None:
        self._bar, self._depth = bar, 0

    def on_start(self, event: Any) -> None:
        self._depth += 1
        self._bar.set_postfix_str("compiling kernels (first use only)", refresh=False)
        self._bar.update(0)

    def on_end(self, event: Any) -> None:
        self._depth -= 1
        self._bar.update(0)
        if not self._depth:
            self._bar.set_postfix_str("", refresh=False)


class Runner:
    """A context in which tasks run. A copy sent to another process is serial and silent."""

    def __init__(
        self, n_jobs: int | None = 1, progress: bool | str = False, label: str = "Fitting"
    ) -> None:
        if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
            raise ValueError(f"n_jobs must be a count, or -1 for all cores, not {n_jobs!r}.")
        if progress not in ("auto", True, False):
            raise ValueError(f"progress must be 'auto', True or False, not {progress!r}.")
        self._n_jobs, self._progress, self._label = n_jobs, progress, label
        self._bar: Any = None
        self._stop, self._stack, self._shown = threading.Event(), ExitStack(), 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return Runner, ()

    def __enter__(self) -> Self:
        self._stack.enter_context(numerics())
        if _is_interactive() if self._progress == "auto" else self._progress:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a notebook without widgets gets a text bar
                from tqdm.auto import tqdm
            delay = 1.0 if self._progress == "auto" else 0.0
            bar = tqdm(total=1, desc=self._label, delay=delay, leave=False, miniters=0, unit="task")
            self._bar = self._stack.enter_context(bar)
            self._stack.enter_context(event.install_listener("numba:compile", _CompileNotice(bar)))
        return self

    def __exit__(self, *failure: Any) -> None:
        # Threads cannot be interrupted from outside; they end at their next check.
        self._stop.set()
        self._stack.close()

    def serial(self) -> "Runner":
        """A runner for use inside one of this one's tasks, which stops when this one does."""
        inner = Runner()
        inner._stop = self._stop
        return inner

    def check(self) -> None:
        """Called once an iteration, from any thread."""
        if self._stop.is_set():
            raise InterruptedError("The fit was stopped.")
        if self._bar is not None and time.monotonic() > self._shown + 0.5:
            self._shown = time.monotonic()
            self._bar.update(0)

    def expect(self, n_tasks: int) -> None:
        """Announce how many more tasks there will be, over one or several calls of `map`."""
        if self._bar is not None:
            self._bar.total = self._bar.n + n_tasks

    def map(
        self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]], light: bool = False
    ) -> list[Any]:
        """function(*task) for each task, in order, on the backend that joblib is configured for.

        Without one, threads are used, since processes take seconds to start, unless the tasks
        are many. `light` tasks hold the GIL so much that threads would slow them down.
        """
        tasks = list(tasks)
        if self._bar is not None:
            self._bar.total = max(self._bar.total, self._bar.n + len(tasks))
        outcomes: Iterable[Any] = (_guarded(function, *task) for task in tasks)
        if self._n_jobs != 1 and len(tasks) > 1:
            prefer = "threads" if len(tasks) < _MANY_TASKS else "processes"
            backend = joblib.parallel.get_active_backend(prefer=prefer)[0]
            if not (light and getattr(backend, "uses_threads", False)):
                streams = self._bar is not None and backend.supports_return_generator
                pool = joblib.Parallel(
                    self._n_jobs,
                    prefer=prefer,
                    batch_size=1 + len(tasks) // 200,
                    pre_dispatch="all",
                    max_nbytes=None,
                    return_as="generator" if streams else "list",
                )
                outcomes = pool(joblib.delayed(_guarded)(function, *task) for task in tasks)
        results = []
        for outcome in outcomes:
            results.append(outcome)
            if self._bar is not None:
                self._bar.update()
        return results


def as_seed(rng: Any) -> int:
    """One integer from which every random stream of a call is derived."""
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**31))
    try:
        return int(np.random.default_rng(rng).integers(2**62))
    except (TypeError, ValueError):
        raise ValueError(
            f"rng must be a non-negative integer, a numpy Generator or None, not {rng!r}."
        ) from None


def stream(seed: int, purpose: str, *numbers: int) -> np.random.Generator:
    """The generator for one task, the same wherever and whenever the task runs."""
    return np.random.default_rng([seed, *numbers, *purpose.encode()])
