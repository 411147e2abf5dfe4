"""Gradients of sums over rows of marginal predictions, at a cost that wide designs do not raise.

A coefficient acts on a row only through its component's linear predictor, or log alpha. So one
difference in each of those gives the derivatives in all the coefficients, by the chain rule.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.components.spec import kind_of_each
from lmmformula.likelihood.layout import Layout
from lmmformula.prediction.rows import Rows
from lmmformula.records.covariance import STEP, Covariance, OfParameters, derivatives
from lmmformula.records.specification import Specification

_LOG_STEP = 1e-4  # in log alpha


class _Difference(NamedTuple):
    """One finite difference, in a linear predictor, a log alpha, or a parameter such as sigma."""

    move: Array  # of the layout's plain vector, which changes one quantity by `size`
    size: float
    positions: Array  # the parameters that act through that quantity
    block: str = ""  # of `Rows`, whose `columns` they multiply; none for one that acts by itself
    columns: Array | slice = slice(None)


@dataclass(frozen=True, kw_only=True)
class Chain:
    """Differentiates weighted sums of rows' predictions in the parameters, by the chain rule.

    `spec` is at the K of the estimates `vector`, and `covariance` sets the lengths of the steps.
    """

    spec: Specification
    vector: Array
    covariance: Covariance

    @cached_property
    def _layout(self) -> Layout:
        """Return the layout of the parameter vector as the user sees it."""
        return self.spec.layout(self.spec.candidates[0])

    @cached_property
    def _probes(self) -> list[_Difference]:
        """Return one finite difference for each linear predictor, log alpha and other parameter.

        A predictor is moved through its intercept, so the list is empty unless each has one, or
        dummies that stand for one.
        """
        spec = self.spec
        scaled = spec.standardised
        k = spec.candidates[0]
        plain = scaled.problem.layout(k)
        x = spec.require_data("This").x
        both = np.hstack([self.covariance.root, self.covariance.flat])
        spread = plain.pack(self._layout.unpack(both.T)).T
        at = plain.positions
        shared = np.arange(x.shape[1] - len(at.common), x.shape[1])
        probes = []

        def moved(positions: Array, by: Array | float) -> Array:
            """Return a step of the parameter vector that is `by` at these positions and 0
            elsewhere.
            """
            move = np.zeros(plain.size + 1)  # the last takes what is no parameter
            move[positions] = by
            return move[:-1]

        for own, number in zip(at.coef, kind_of_each(len(spec.components), k), strict=True):
            columns = spec.components[number].positions
            constant = scaled.x_bases[number].constant
            if spec.components[number].is_mass:
                continue
            if constant is None:
                return []
            own = own[: len(columns)]
            every = np.r_[columns, shared].astype(int)
            positions = np.r_[own, at.common]
            size = STEP * np.linalg.norm(x.mean(axis=0)[every] @ spread[positions]) or _LOG_STEP
            probes.append(
                _Difference(moved(own, size * constant[: len(own)]), size, positions, "x", every)
            )
        for own in at.gamma[(at.gamma >= 0).all(axis=1)] if k > 1 else ():
            if (level := scaled.w_basis.constant) is None:
                return []
            probes.append(_Difference(moved(own, _LOG_STEP * level), _LOG_STEP, own, "w"))
        for j, parameter in enumerate(plain.parameters):
            if not parameter.is_coefficient and (size := STEP * np.linalg.norm(spread[j])):
                probes.append(_Difference(moved(np.array(j), size), size, np.array([j])))
        return probes

    @property
    def pays(self) -> bool:
        """Return whether the chain rule needs at most half as many differences as there are
        parameters.
        """
        return 0 < 2 * len(self._probes) <= len(self.vector)

    def by_row(self, outcome: OfParameters) -> list[Array]:
        """Return, for each probe, the derivative of every row's `outcome` in the probed quantity.

        `outcome` maps the parameter vector to one value for each row. `gradient` takes the result.
        """
        steps = np.column_stack([self._layout.report(probe.move) for probe in self._probes])
        rises = derivatives(outcome, self.vector, steps)
        return [rise / probe.size for rise, probe in zip(rises, self._probes, strict=True)]

    def gradient(self, by_probe: list[Array], rows: Rows, weights: Array) -> Array:
        """Return the gradient, in the parameters, of the weighted sum of these rows' outcomes.

        `by_probe` has the rows' derivatives from `by_row`, which are multiplied by the rows'
        regressors.
        """
        gradient = np.zeros(len(self.vector))
        for probe, derivative in zip(self._probes, by_probe, strict=True):
            columns = getattr(rows, probe.block) if probe.block else np.ones((len(rows), 1))
            gradient[probe.positions] += (weights * derivative @ columns)[probe.columns]
        return self._layout.report(gradient, derivative=True)
