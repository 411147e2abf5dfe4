"""Gradients of sums over rows of marginal predictions, at a cost that wide designs do not raise.

A coefficient acts on a row only through its component's linear predictor, or log alpha. So one
difference in each of those gives the slopes in all the coefficients, by the chain rule.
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


class _Probe(NamedTuple):
    move: Array  # of the layout's plain vector, which changes one quantity by `size`
    size: float
    positions: Array  # the parameters that act through that quantity
    block: str = ""  # of `Rows`, whose `columns` they multiply; none for one that acts by itself
    columns: Array | slice = slice(None)


@dataclass(frozen=True, kw_only=True)
class Chain:
    """`spec` is at the K of the estimates `vector`."""

    spec: Specification
    vector: Array
    covariance: Covariance

    @cached_property
    def _layout(self) -> Layout:
        return self.spec.layout(self.spec.candidates[0])

    @cached_property
    def _probes(self) -> list[_Probe]:
        """None unless every linear predictor has an intercept, or dummies that stand for one."""
        spec, scaled, k = self.spec, self.spec.standardised, self.spec.candidates[0]
        plain, x = scaled.problem.layout(k), spec.require_data("This").x
        both = np.hstack([self.covariance.root, self.covariance.flat])
        spread, at = plain.pack(self._layout.unpack(both.T)).T, plain.positions
        shared, probes = np.arange(x.shape[1] - len(at.common), x.shape[1]), []

        def moved(positions: Array, by: Array | float) -> Array:
            move = np.zeros(plain.size + 1)  # the last takes what is no parameter
            move[positions] = by
            return move[:-1]

        for own, number in zip(at.coef, kind_of_each(len(spec.components), k), strict=True):
            columns, constant = spec.components[number].positions, scaled.x_bases[number].constant
            if spec.components[number].is_mass:
                continue
            if constant is None:
                return []
            own, every = own[: len(columns)], np.r_[columns, shared].astype(int)
            positions = np.r_[own, at.common]
            size = STEP * np.linalg.norm(x.mean(axis=0)[every] @ spread[positions]) or _LOG_STEP
            probes.append(
                _Probe(moved(own, size * constant[: len(own)]), size, positions, "x", every)
            )
        for own in at.gamma[(at.gamma >= 0).all(axis=1)] if k > 1 else ():
            if (level := scaled.w_basis.constant) is None:
                return []
            probes.append(_Probe(moved(own, _LOG_STEP * level), _LOG_STEP, own, "w"))
        for j, parameter in enumerate(plain.parameters):
            if not parameter.is_coefficient and (size := STEP * np.linalg.norm(spread[j])):
                probes.append(_Probe(moved(np.array(j), size), size, np.array([j])))
        return probes

    @property
    def pays(self) -> bool:
        return 0 < 2 * len(self._probes) <= len(self.vector)

    def by_row(self, outcome: OfParameters) -> list[Array]:
        """The derivative of each row's `outcome` in each probed quantity, for `gradient`."""
        steps = np.column_stack([self._layout.report(probe.move) for probe in self._probes])
        rises = derivatives(outcome, self.vector, steps)
        return [rise / probe.size for rise, probe in zip(rises, self._probes, strict=True)]

    def gradient(self, slopes: list[Array], rows: Rows, weights: Array) -> Array:
        """Of the weighted sum of the outcomes of these rows."""
        gradient = np.zeros(len(self.vector))
        for probe, slope in zip(self._probes, slopes, strict=True):
            columns = getattr(rows, probe.block) if probe.block else np.ones((len(rows), 1))
            gradient[probe.positions] += (weights * slope @ columns)[probe.columns]
        return self._layout.report(gradient, derivative=True)
