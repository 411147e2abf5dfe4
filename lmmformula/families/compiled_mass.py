"""Any compiled form, as in `compiled`, with a point mass in the place of its first component.

`out` has one more term than the form fills, in which each row is marked: under the first component
if the mass cannot have made it, and under the second if the regressions cannot.
"""

from collections.abc import Callable
from functools import cache

from numba.extending import register_jitable

from lmmformula._arrays import Array
from lmmformula.families.compiled import LOGH
from lmmformula.lanes import lanes, plain, where

NEVER = -1e30  # stands for the log of 0; sums of it stay finite in single precision


@cache
def with_mass(form: Callable[..., None]) -> Callable[..., None]:
    register_jitable(error_model="numpy", _nrt=False)(form)

    def inflated(y: Array, extra: Array, eta: Array, log_shape: Array, out: Array) -> None:
        form(y, extra, eta, log_shape, out)
        terms = lanes(out)
        marks = terms[len(terms) - 1]
        for j in range(len(plain(y))):
            lanes(eta)[0, j] = 0.0
            terms[LOGH, 0, j] = NEVER * marks[0, j]
            for k in range(1, len(marks)):
                terms[LOGH, k, j] = where(marks[1, j], NEVER, terms[LOGH, k, j])
            for term in range(LOGH + 1, len(terms) - 1):
                terms[term, 0, j] = 0.0
                for k in range(1, len(marks)):
                    terms[term, k, j] = where(marks[1, j], 0.0, terms[term, k, j])

    inflated.__qualname__ = f"{form.__name__}_with_mass"  # the cache and the linker go by names
    return inflated
