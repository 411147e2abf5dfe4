"""The numerical state in which every fit runs."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import LibController, ThreadpoolController


def _is_per_thread(library: LibController) -> bool:
    if library.internal_api == "openblas" and library.threading_layer != "openmp":
        return False
    try:
        return library.info(debugging_info=True).get("thread_limit_scope") == "current_thread"
    except TypeError:  # an older threadpoolctl, which sets the limit for the process
        return False


@cache
def _blas() -> dict[LibController, bool]:
    """Each BLAS library, and whether every thread has a limit of its own."""
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    return {library: _is_per_thread(library) for library in libraries}


def _set_threads(library: LibController, count: int) -> None:
    # threadpoolctl may obey only the thread that last set a limit, and ours is lifted by whichever
    # leaves last. So take that right for this one call, and do not keep it.
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


class _Limit:
    """One thread in some libraries while anyone holds it. An interrupted call can be repeated."""

    def __init__(self, *, per_thread: bool) -> None:
        self.holders: set[object] = set()
        self._per_thread = per_thread
        self._before: dict[LibController, int] = {}

    def hold(self, holder: object) -> None:
        self.holders.add(holder)
        for library, per_thread in _blas().items():
            if per_thread == self._per_thread and library not in self._before:
                self._before[library] = library.num_threads
                _set_threads(library, 1)

    def release(self, holder: object) -> None:
        self.holders.discard(holder)
        if not self.holders:
            for library, count in self._before.items():
                _set_threads(library, count)
            self._before.clear()


_lock = threading.Lock()
_shared = _Limit(per_thread=False)


@contextmanager
def numerics(*, borrow: bool = False) -> Iterator[None]:
    """One BLAS thread, so that sums do not depend on the machine, and no floating-point noise.

    The limit is mostly the whole process's, so it is lifted when the last who needs it leaves.
    A task may `borrow` its caller's, so that it does not keep the limit on after Ctrl-C.
    """
    holder, own = object(), _Limit(per_thread=True)
    try:
        with _lock:
            own.hold(holder)
            if not (borrow and _shared.holders):
                _shared.hold(holder)
        with np.errstate(all="ignore"):
            yield
    finally:
        with _lock:
            _shared.release(holder)
            own.release(holder)
