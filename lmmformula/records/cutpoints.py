"""An ordered model's cutpoints. It is estimated with an intercept and gaps, and they are linear."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.layout import Layout
from lmmformula.likelihood.names import Parameter, distinct_names
from lmmformula.likelihood.parameters import Params

INTERCEPT = "Intercept"  # the term that stands for minus the first cutpoint


@dataclass(frozen=True, kw_only=True)
class CutLayout(Layout):
    """The vector that the user sees, in which each run of slopes is followed by its cutpoints."""

    inner: Layout

    @cached_property
    def _reported(self) -> tuple[list[Parameter], Array]:
        """The parameters, and the matrix that makes them from those of `inner`."""
        given = self.inner.parameters
        found, matrix = list(given), np.eye(len(given))
        for at, first in enumerate(given):
            if first.role == "mixing" or first.term != INTERCEPT:
                continue
            run = [j for j, p in enumerate(given) if p.component == first.component]
            slopes = [j for j in run if given[j].role == first.role and j != at]
            gaps = [j for j in run if given[j].role == "shape"]
            wanted = [f"cut{j + 1}" for j in range(len(gaps) + 1)]
            labels = distinct_names([given[j].label for j in slopes] + wanted)[len(slopes) :]
            prefix = first.prefix if first.component else ""
            cuts = [first._replace(role="shape", prefix=prefix, label=c, term=c) for c in labels]
            rows = np.eye(len(given))[[*slopes, at, *gaps]]
            rows[len(slopes)] *= -1
            rows[len(slopes) :] = rows[len(slopes) :].cumsum(axis=0)
            place = slice(begin := min([at, *slopes]), begin + len(rows))
            found[place], matrix[place] = [given[j] for j in slopes] + cuts, rows
        return found, matrix

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self._reported[1]).round()

    @cached_property
    def parameters(self) -> list[Parameter]:
        return self._reported[0]

    def pack(self, params: Params, *, derivative: bool = False) -> Array:
        vector = self.inner.pack(params, derivative=derivative)
        return vector @ (self._inverse if derivative else self._reported[1].T)

    def unpack(self, vector: Array) -> Params:
        return self.inner.unpack(vector @ self._inverse.T)

    def report(self, columns: Array, *, derivative: bool = False) -> Array:
        return (self._inverse.T if derivative else self._reported[1]) @ columns

    def check(self, vector: Array, argument: str) -> None:
        inner = vector @ self._inverse.T
        if (inner[np.setdiff1d(self.inner.shapes, self.groups)] <= 0).any():
            raise ValueError(f"{argument}: each cutpoint must be above the one before it.")
        self.inner.check(inner, argument)


@lru_cache(maxsize=64)
def with_cutpoints(inner: Layout) -> CutLayout:
    return CutLayout(
        own=inner.own,
        common=inner.common,
        mixing=inner.mixing,
        logit=inner.logit,
        effects=inner.effects,
        extra_blocks=inner.extra_blocks,
        inner=inner,
    )
