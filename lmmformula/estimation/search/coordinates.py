"""The coordinates in which the search works, which suit single precision.

A start, `theta`, is components x (own and shared coefficients, log shapes, `Params.group`,
gammas). That order is fixed by the compiled loop. Extra blocks of parameters have no place in it:
a likelihood that has any is searched through `Problem.for_search`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.rank import qr_triangle
from lmmformula.estimation.search.forms import Form, form_of
from lmmformula.likelihood.components.regression import Regression, typical_size
from lmmformula.likelihood.components.spec import kind_of_each
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.pooled import rough_effects
from lmmformula.likelihood.problem import Problem
from lmmformula.likelihood.random_effects.problem import EffectsProblem

_MOST_MISFIT = 50  # times the median row's, so that a few outliers do not draw every new start


def side_by_side(params: Params) -> Array:
    """Return `params` as components x columns in the order of `theta`, without rescaling.

    A row holds all the coefficients, the log shapes, the effects' parameters and the gammas.
    """
    return np.concatenate([params.all_coef, params.shape, params.group, params.gamma], -1)


@dataclass(frozen=True, kw_only=True)
class Coordinates:
    """The map between a problem's parameters and the search's array `theta`.

    Coefficients are measured from `anchor` in steps of `unit`. So is a location family's scale,
    where the family has a compiled form.
    """

    problem: Problem
    pooled: Params  # one component of each kind, fitted to all the rows

    # The places in `theta`.

    @property
    def n_own(self) -> int:
        """Return how many coefficients a component has to itself, which come first in `theta`."""
        return self.pooled.coef.shape[1]

    @property
    def n_coef(self) -> int:
        """Return how many coefficients a component has, its own and the shared ones together."""
        return self.n_own + self.pooled.common.shape[-1]

    @property
    def n_shapes(self) -> int:
        """Return how many log shapes a component has places for in `theta`."""
        return self.pooled.shape.shape[1]

    @cached_property
    def shapes(self) -> slice:
        """Return the columns of `theta` that hold the log shapes."""
        return slice(self.n_coef, self.n_coef + self.n_shapes)

    @cached_property
    def groups(self) -> slice:
        """Return the columns of `theta` that hold the random effects' parameters, if any."""
        return slice(self.shapes.stop, self.shapes.stop + self.pooled.group.shape[1])

    @cached_property
    def entries(self) -> slice:
        """Return the columns of `theta` that hold the entries of the effects' triangular factor."""
        return slice(self.groups.start, self.groups.start + len(self.problem.effects.entries[0]))

    @cached_property
    def multipliers(self) -> slice:
        """Return the column of `theta` with the effects' log multiplier, if any, as a slice."""
        return slice(self.entries.stop, self.groups.stop)

    @cached_property
    def gammas(self) -> slice:
        """Return the columns of `theta` that hold the coefficients of the mixing weights."""
        return slice(self.groups.stop, self.groups.stop + len(self.problem.w))

    @property
    def size(self) -> int:
        """Return the number of columns of `theta`, which has a row for each component."""
        return self.gammas.stop

    @cached_property
    def free(self) -> Array:
        """Return a mask, kinds x columns of `theta`, of the places that each kind uses.

        They include those in which it keeps a copy of a shared value.
        """
        problem = self.problem
        free = side_by_side(problem.layout(len(problem.components.kinds)).positions) >= 0
        free[:, self.gammas] = True
        free[-1, self.multipliers] |= not problem.effects.is_shared
        return free

    def tidied(self, theta: Array) -> Array:
        """Return the starts `theta`, starts x components x columns, made to obey the model.

        Each shared parameter gets one value in all components, and unused places get the pooled
        fit's.
        """
        components = self.problem.components
        k = theta.shape[1]
        kinds = kind_of_each(len(self.free), k)
        theta = np.where(self.free[kinds], theta, self.pooled_theta[kinds])
        shared = slice(self.n_own, self.n_coef)
        theta[:, 1:, shared] = theta[:, :1, shared]
        shared = self.groups if self.problem.effects.is_shared else self.entries
        theta[:, 1:, shared] = theta[:, :1, shared]
        if components.common_shape:
            shapes = theta[..., self.shapes]
            sharing = components.has_shape(k)
            shapes[:, sharing] = shapes[:, sharing].mean(axis=1, keepdims=True)
        return theta

    # The origin and the unit.

    @cached_property
    def form(self) -> Form | None:
        """Return the compiled density that serves every component, or None if there is none."""
        components = self.problem.components
        if not components.is_one_family:
            return None
        if components.n_masses:
            # A form leaves out a constant of each row, which matters where the mass competes for
            # the row. It is 0 for a censored one, and for a count of 0.
            response = components.response
            contested = components.usable(2).all(axis=0)
            if response.y[contested & ~response.is_censored].any():
                return None
        return form_of(components.repeated.distribution, components.response)

    @property
    def is_rescaled(self) -> bool:
        """Return whether the compiled density is of a location family, whose response is rescaled.

        It is then given the response less the anchor's fit, over `unit`.
        """
        return self.form is not None and self.form.location

    @cached_property
    def anchor(self) -> Array:
        """Return the coefficients from which those in `theta` are measured.

        They are the pooled fit's for a compiled location family, unless outliers have drawn that
        further from the rows than 0 is. Otherwise they are 0.
        """
        kind = self.problem.components.repeated
        coef = self.pooled.all_coef[-1]
        if not self.is_rescaled:
            return 0 * coef
        y = kind.less_offset(kind.working)
        for other in self.problem.components.regressions[:-1]:  # it must mean the same in all
            coef = coef * np.isclose(other.x, kind.x, rtol=0.0, atol=1e-9).all(axis=1)
        return coef * (np.median(np.abs(y - coef @ kind.x)) < np.median(np.abs(y)))

    @cached_property
    def unit(self) -> float:
        """Return the scale of the coefficients in `theta`.

        For location families it is the median absolute residual from the anchor, and otherwise 1.
        """
        components = self.problem.components
        are_located = all(kind.distribution.family.location for kind in components.regressions)
        if not (are_located or self.is_rescaled):
            return 1.0
        return typical_size(self._from_anchor(components.repeated)[components.repeated.fair])

    def _from_anchor(self, kind: Regression) -> Array:
        """Return the working residuals of a kind of component from a reference regression.

        That regression, `anchor`, is the origin from which the search measures all coefficients.
        """
        return kind.less_offset(kind.working) - self.anchor @ kind.x

    @cached_property
    def factor(self) -> Array:
        """Return each column's scale: the parameters are this times `theta`, plus a shift."""
        factor = np.ones(self.size)
        factor[: self.n_coef] = factor[self.entries] = self.unit
        return factor

    @cached_property
    def _shift(self) -> Array:
        """Return each column's origin: the parameters are `factor` * `theta`, plus this."""
        shift = np.zeros(self.size)
        shift[: self.n_coef] = self.anchor
        shift[self.groups] = 0.0 if self.problem.effects.has_factor else np.log(self.unit)
        if self.is_rescaled:
            shift[self.shapes.start] = np.log(self.unit)
        return shift

    def to_theta(self, params: Params) -> Array:
        """Return the problem's `params` as the search's `theta`: components x columns."""
        values = side_by_side(params)
        effects = self.problem.effects
        if effects.has_factor:  # the loop's factor is triangular, which halves its work
            values[:, self.entries] = qr_triangle(effects.factor(params.group)).T[effects.entries]
        return (values - self._shift) / self.factor

    def to_params(self, theta: Array) -> Params:
        """Return the problem's parameters for the search's `theta`, keeping any leading axes."""
        values = theta * self.factor + self._shift
        effects = self.problem.effects
        group = values[..., self.groups]
        if effects.has_factor:
            group = effects.normalised(effects.with_root(group, np.tril(effects.factor(group))))
        return Params(
            coef=values[..., : self.n_own],
            shape=values[..., self.shapes],
            common=values[..., 0, self.n_own : self.n_coef],
            group=group,
            gamma=values[..., self.gammas],
        )

    # The data and the pooled fit in these coordinates, from which new starts are made.

    @cached_property
    def pooled_theta(self) -> Array:
        """Return the pooled fit in the search's coordinates: kinds of component x columns."""
        return self.to_theta(self.pooled)

    def working_of(self, kind: Regression) -> Array:
        """Return this kind's working response in the search's coordinates, one value for each row.

        It is the residual from the anchor over `unit`, which the coefficients in `theta` are to
        fit.
        """
        return self._from_anchor(kind) / self.unit

    @cached_property
    def working(self) -> Array:
        """Return the working response of the repeated kind, in the search's coordinates."""
        return self.working_of(self.problem.components.repeated)

    @cached_property
    def intercept(self) -> Array:
        """Return the coefficients that raise the linear predictor by 1, or come nearest to that."""
        kind = self.problem.components.repeated
        return kind.average(kind.x)

    def _pooled_eta(self) -> Array:
        """Return each row's linear predictor in the pooled fit, in the search's coordinates."""
        return self.pooled_theta[-1, : self.n_coef] @ self.problem.components.repeated.x

    @cached_property
    def own_effects(self) -> Array:
        """Return rough estimates of the random effects about the pooled fit: clusters x columns.

        The array is empty if the model has none.
        """
        if not isinstance(self.problem, EffectsProblem):
            return np.empty((0, 1))
        return rough_effects(self.problem, self.working - self._pooled_eta())[2]

    @cached_property
    def absorbed(self) -> Array:
        """Return the part of each row's pooled residual that its cluster's random effects explain.

        It is a rough shrinkage estimate in the search's coordinates, and 0 without random effects.
        """
        if not isinstance(self.problem, EffectsProblem):
            return np.zeros(self.problem.n_rows)
        clusters = self.problem.clusters
        residual = self.working - self._pooled_eta()
        if self.problem.effects.has_factor:
            return (self.problem.z * self.own_effects[clusters.of_row].T).sum(axis=0)
        between = (np.exp(self.pooled.group[-1, 0]) / self.unit) ** 2
        means = clusters.sum(residual) / clusters.sizes
        within = (residual - means[clusters.of_row]).var() / clusters.sizes
        return (means * between / (between + within))[clusters.of_row]

    @cached_property
    def misfit(self) -> Array:
        """Return cumulative probabilities for drawing a row by how badly the pooled model fits it.

        Each row's share is its squared residual, net of any random effects, capped so that outliers
        do not take all.
        """
        squares = (self.working - self.absorbed - self._pooled_eta()) ** 2 + 1e-12
        running = np.cumsum(np.minimum(squares, _MOST_MISFIT * np.median(squares)))
        return running / running[-1]
