"""The progress bar."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from lmmformula._typing import Progress


def _is_interactive() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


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
    with tqdm(total=1, desc=label, delay=delay, leave=False, miniters=0, unit="task") as bar:
        yield bar
