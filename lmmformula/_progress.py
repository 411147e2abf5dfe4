"""What a user sees of long work: a progress bar, and word that kernels are being compiled."""

import multiprocessing
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import find_spec
from typing import Any

import tqdm

_open_bars: dict[int, Any] = {}  # by their ids, since tqdm's bars compare by their positions
_kernels_seen: set[str] = set()


def _is_interactive() -> bool:
    """Return whether this is a notebook, or stderr is a terminal."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


@cache
def _for_threads(kind: Any) -> Any:
    """Return a subclass of this class of tqdm's that takes only tqdm's lock for threads.

    The default also takes a lock for processes, and making one fixes multiprocessing's start
    method for the rest of the user's program.
    """
    subclass: Any = type(kind.__name__, (kind,), {"monitor_interval": 0})
    subclass.set_lock(tqdm.std.TqdmDefaultWriteLock.th_lock)
    return subclass


@contextmanager
def progress_bar(progress: bool | str, label: str) -> Iterator[Any]:
    """Yield a tqdm bar, or None if `progress`, which is True, False or "auto", wants none."""
    if not (_is_interactive() if progress == "auto" else progress):
        yield None
        return
    if "IPython" in sys.modules and find_spec("ipywidgets"):
        from tqdm.auto import tqdm as kind
    else:  # tqdm.auto would warn in a notebook without widgets
        kind = tqdm.tqdm
    delay = 1.0 if progress == "auto" else 0.0
    bars = _for_threads(kind)
    with bars(total=1, desc=label, delay=delay, leave=False, miniters=0, unit="task") as bar:
        try:
            _open_bars[id(bar)] = bar
            yield bar
        finally:
            _open_bars.pop(id(bar), None)


@cache
def _say_compiling() -> None:
    """Write to stderr, once in a process, why the user is kept waiting."""
    _for_threads(tqdm.tqdm).write(
        "lmmformula is compiling its numerical code. That can take a minute, the first "
        "time after an install or an upgrade.",
        file=sys.stderr,
    )


def show_compiling(name: str) -> None:
    """Count the kernel `name` on every open bar. Worker processes stay silent."""
    if sys.stderr is None or multiprocessing.parent_process() is not None:
        return
    _kernels_seen.add(name)
    with suppress(OSError, ValueError):  # stderr may be full, or closed
        _say_compiling()
        for bar in list(_open_bars.values()):
            bar.set_postfix_str(f"compiling part {len(_kernels_seen)}", refresh=False)
            bar.update(0)  # unlike a refresh, this respects the bar's delay


def show_compiled() -> None:
    """Take the word of compiling off every open bar, from the next time that it is drawn."""
    for bar in list(_open_bars.values()):
        bar.set_postfix_str("", refresh=False)
