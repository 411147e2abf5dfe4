"""The array type and the kernel decorator that every layer shares."""

from collections.abc import Callable
from typing import Any

import numba
from numpy.typing import NDArray

from lmmformula._cache import cached

Array = NDArray[Any]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use: serial, and without the GIL."""
    # Sums may be reordered so that they vectorise. NaN and inf keep their meaning.
    options: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}
    return cached(numba.njit(nogil=True, error_model="numpy", **options)(function), function)
