"""The array type and the ways to compile a function that every layer shares."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import numba
from numpy.typing import NDArray

from lmmformula._cache import cached

Array = NDArray[Any]


def _refuse_to_interpret(*arguments: object, **options: object) -> NoReturn:
    """Raise the error for a kernel that is called while numba's compiler is switched off.

    Kernels use machine integers and vector instructions. Run as plain Python, some would fail and
    others would return wrong numbers.
    """
    raise RuntimeError(
        "lmmformula needs numba's compiler, which NUMBA_DISABLE_JIT has switched off. Unset that "
        "environment variable, or set it to 0, and start Python again."
    )


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Return `function` as numba compiles it on first use: serial, cached and without the GIL.

    `options` are further options of `numba.njit`.
    """
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return functools.update_wrapper(functools.partial(_refuse_to_interpret), function)
    # Sums may be reordered so that they vectorise. NaN and inf keep their meaning.
    options = {"fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True, **options}
    return cached(numba.njit(nogil=True, error_model="numpy", **options)(function), function)


def c_function(function: Callable[..., None], arguments: tuple[Any, ...], **options: Any) -> Any:
    """Compile `function` for these numba types, and return an object that has its `address`.

    It does what `numba.cfunc` does, which compiles before it can be given our cache.
    """
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        _refuse_to_interpret()
    options = {"no_cpython_wrapper": True, **options}
    dispatcher = cached(numba.njit(**options)(function), function)
    dispatcher.compile(numba.types.void(*arguments))
    return numba.types.CompileResultWAP(dispatcher.overloads[arguments])


def inner_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a `kernel` that only other kernels may call.

    It has no entry point from Python, which would take about as long to compile as its own code.
    """
    return kernel(function, no_cpython_wrapper=True)
