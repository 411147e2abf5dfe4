"""The progress bar."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from numba.core import event

from lmmformula._typing import Progress


def _is_interactive() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


class _CompileNotice(event.Listener):
    """Says in the bar that kernels are being compiled. Loading them from the cache is silent."""

    def __init__(self, bar: Any) -> None:
        self._bar, self._depth = bar, 0

    def on_start(self, event: event.Event) -> None:
        self._depth += 1
        self._bar.set_postfix_str("compiling kernels (first use only)", refresh=False)
        self._bar.update(0)

    def on_end(self, event: event.Event) -> None:
        self._depth -= 1
        self._bar.update(0)
        if not self._depth:
            self._bar.set_postfix_str("", refresh=False)


@contextmanager
def progress_bar(progress: Progress, label: str) -> Iterator[Any]:
    """A tqdm bar, or None if none is wanted."""
    if not (_is_interactive() if progress == "auto" else progress):
        yield None
        return
    if "IPython" in sys.modules and find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:  # tqdm.auto would warn in a notebook without widgets
        from tqdm import tqdm
    delay = 1.0 if progress == "auto" else 0.0
    with (
        tqdm(total=1, desc=label, delay=delay, leave=False, miniters=0, unit="task") as bar,
        event.install_listener("numba:compile", _CompileNotice(bar)),
    ):
        yield bar
