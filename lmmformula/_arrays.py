"""The array type and the kernel decorator that every layer shares."""

from collections.abc import Callable
from typing import Any

import numba
from numpy.typing import NDArray

Array = NDArray[Any]


def compiled(decorator: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    """Apply one of numba's decorators, with a cache where a folder is writable."""
    try:
        return decorator(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:
        return decorator(error_model="numpy", **options)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use: serial, and without the GIL."""
    # Sums may be reordered so that they vectorise. NaN and inf keep their meaning.
    fastmath = {"reassoc", "contract"}
    return compiled(numba.njit, function, nogil=True, fastmath=fastmath, no_cfunc_wrapper=True)
