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
    """The blocks in the order of `theta`, but not rescaled."""
    return np.concatenate([params.all_coef, params.shape, params.group, params.gamma], -1)


@dataclass(frozen=True, kw_only=True)
class Coordinates:
    """Coefficients are measured from `anchor` in steps of `unit`.

    So is a location family's scale, where the family has a compiled form.
    """

    problem: Problem
    pooled: Params  # one component of each kind, fitted to all the rows

    # The places in `theta`.

    @property
    def n_own(self) -> int:
        return self.pooled.coef.shape[1]

    @property
    def n_coef(self) -> int:
        """Own and shared."""
        return self.n_own + self.pooled.common.shape[-1]

    @property
    def n_shapes(self) -> int:
        return self.pooled.shape.shape[1]

    @cached_property
    def shapes(self) -> slice:
        return slice(self.n_coef, self.n_coef + self.n_shapes)

    @cached_property
    def groups(self) -> slice:
        """Empty without random effects."""
        return slice(self.shapes.stop, self.shapes.stop + self.pooled.group.shape[1])

    @cached_property
    def entries(self) -> slice:
        """Those of the random effects' factor."""
        return slice(self.groups.start, self.groups.start + len(self.problem.effects.entries[0]))

    @cached_property
    def multipliers(self) -> slice:
        return slice(self.entries.stop, self.groups.stop)

    @cached_property
    def gammas(self) -> slice:
        return slice(self.groups.stop, self.groups.stop + len(self.problem.w))

    @property
    def size(self) -> int:
        return self.gammas.stop

    @cached_property
    def free(self) -> Array:
        """Kinds x parameters: the places that each kind uses, or keeps a shared value in."""
        problem = self.problem
        free = side_by_side(problem.layout(len(problem.components.kinds)).positions) >= 0
        free[:, self.gammas] = True
        free[-1, self.multipliers] |= not problem.effects.is_shared
        return free

    def tidied(self, theta: Array) -> Array:
        """Starts with one value for each shared parameter, and the pooled one in unused places."""
        components, k = self.problem.components, theta.shape[1]
        kinds = kind_of_each(len(self.free), k)
        theta = np.where(self.free[kinds], theta, self.pooled_theta[kinds])
        shared = slice(self.n_own, self.n_coef)
        theta[:, 1:, shared] = theta[:, :1, shared]
        shared = self.groups if self.problem.effects.is_shared else self.entries
        theta[:, 1:, shared] = theta[:, :1, shared]
        if components.common_shape:
            shapes, sharing = theta[..., self.shapes], components.has_shape(k)
            shapes[:, sharing] = shapes[:, sharing].mean(axis=1, keepdims=True)
        return theta

    # The origin and the unit.

    @cached_property
    def form(self) -> Form | None:
        """The compiled density that serves every component, if there is one."""
        components = self.problem.components
        if not components.is_one_family:
            return None
        if components.n_masses:
            # A form leaves out a constant of each row, which matters where the mass competes for
            # the row. It is 0 for a censored one, and for a count of 0.
            response, contested = components.response, components.usable(2).all(axis=0)
            if response.y[contested & ~response.is_censored].any():
                return None
        return form_of(components.repeated.distribution, components.response)

    @property
    def is_rescaled(self) -> bool:
        """Whether the density is given the response itself in these coordinates."""
        return self.form is not None and self.form.location

    @cached_property
    def anchor(self) -> Array:
        """The pooled fit, unless outliers have pulled it further from the rows than 0 is."""
        kind, coef = self.problem.components.repeated, self.pooled.all_coef[-1]
        if not self.is_rescaled:
            return 0 * coef
        y = kind.less_offset(kind.working)
        for other in self.problem.components.regressions[:-1]:  # it must mean the same in all
            coef = coef * np.isclose(other.x, kind.x, rtol=0.0, atol=1e-9).all(axis=1)
        return coef * (np.median(np.abs(y - coef @ kind.x)) < np.median(np.abs(y)))

    @cached_property
    def unit(self) -> float:
        components = self.problem.components
        are_located = all(kind.distribution.family.location for kind in components.regressions)
        if not (are_located or self.is_rescaled):
            return 1.0
        return typical_size(self._from_anchor(components.repeated)[components.repeated.fair])

    def _from_anchor(self, kind: Regression) -> Array:
        return kind.less_offset(kind.working) - self.anchor @ kind.x

    @cached_property
    def factor(self) -> Array:
        """The problem's parameters are this times `theta`, plus a shift."""
        factor = np.ones(self.size)
        factor[: self.n_coef] = factor[self.entries] = self.unit
        return factor

    @cached_property
    def _shift(self) -> Array:
        shift = np.zeros(self.size)
        shift[: self.n_coef] = self.anchor
        shift[self.groups] = 0.0 if self.problem.effects.has_factor else np.log(self.unit)
        if self.is_rescaled:
            shift[self.shapes.start] = np.log(self.unit)
        return shift

    def to_theta(self, params: Params) -> Array:
        values, effects = side_by_side(params), self.problem.effects
        if effects.has_factor:  # the loop's factor is triangular, which halves its work
            values[:, self.entries] = qr_triangle(effects.factor(params.group)).T[effects.entries]
        return (values - self._shift) / self.factor

    def to_params(self, theta: Array) -> Params:
        values = theta * self.factor + self._shift
        effects, group = self.problem.effects, values[..., self.groups]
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
        return self.to_theta(self.pooled)

    def working_of(self, kind: Regression) -> Array:
        """What the coefficients are to fit."""
        return self._from_anchor(kind) / self.unit

    @cached_property
    def working(self) -> Array:
        return self.working_of(self.problem.components.repeated)

    @cached_property
    def intercept(self) -> Array:
        """The coefficients that raise the linear predictor by 1, or come nearest to that."""
        kind = self.problem.components.repeated
        return kind.average(kind.x)

    def _pooled_eta(self) -> Array:
        return self.pooled_theta[-1, : self.n_coef] @ self.problem.components.repeated.x

    @cached_property
    def own_effects(self) -> Array:
        """Clusters x columns: their random effects about the pooled regression, roughly."""
        if not isinstance(self.problem, EffectsProblem):
            return np.empty((0, 1))
        return rough_effects(self.problem, self.working - self._pooled_eta())[2]

    @cached_property
    def absorbed(self) -> Array:
        """The part of each row's `working` value that random effects account for."""
        if not isinstance(self.problem, EffectsProblem):
            return np.zeros(self.problem.n_rows)
        clusters, residual = self.problem.clusters, self.working - self._pooled_eta()
        if self.problem.effects.has_factor:
            return (self.problem.z * self.own_effects[clusters.of_row].T).sum(axis=0)
        between = (np.exp(self.pooled.group[-1, 0]) / self.unit) ** 2
        means = clusters.sum(residual) / clusters.sizes
        within = (residual - means[clusters.of_row]).var() / clusters.sizes
        return (means * between / (between + within))[clusters.of_row]

    @cached_property
    def misfit(self) -> Array:
        """The running share of the rows' squared residuals from the pooled regression."""
        squares = (self.working - self.absorbed - self._pooled_eta()) ** 2 + 1e-12
        running = np.cumsum(np.minimum(squares, _MOST_MISFIT * np.median(squares)))
        return running / running[-1]
