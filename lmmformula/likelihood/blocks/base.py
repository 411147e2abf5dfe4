"""What a block of parameters must say about itself."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.components.regression import Regression
from lmmformula.likelihood.components.stack import Components
from lmmformula.likelihood.names import Parameter
from lmmformula.likelihood.parameters import Arrays, Params
from lmmformula.likelihood.units import Scaling

SD = 3.0  # of the prior on a log, a logit, or a linear predictor in units of the response's spread


class Slot(NamedTuple):
    """One entry of the flat vector: what it is called, and where a `Params` holds it."""

    parameter: Parameter
    key: str  # of the array
    entries: Any  # an index into that array; several entries, if components share the parameter


class PooledFit(NamedTuple):
    """One component of each kind, fitted to all the rows. The weak prior is centred on it."""

    components: Components  # on rows in proportion to any frequencies
    params: Params


class PriorTerms(NamedTuple):
    """The constants of the weak prior, with a row for each component where `Params` has one."""

    centre: Params
    precision: Params  # of the normal prior on each entry; 0 where there is none
    strength: float  # of the penalty on a component's variance


def predictor_unit(kind: Regression) -> float:
    """Return the standard deviation of the working response, the unit of a linear predictor.

    It is at least 1 for a discrete family, and is 1 if the working response is constant.
    """
    spread = kind.less_offset(kind.working)[kind.usable].std()
    return max(spread, 1.0) if kind.distribution.family.discrete else spread or 1.0


class ParameterBlock(ABC):
    """Some of a model's parameters, which are held in one or more named arrays of a `Params`.

    A subclass is a frozen dataclass, since layouts are cached by value. Its methods read any part
    of a `Params`, and return only the block's own arrays, by key. Except on the user's scale, the
    values are in the standardised coordinates of the problem.

    An extra block's arrays are in `Params.extra`, and have no axis for the components. Its
    parameters have the role "extra", or "extra_log" if they are positive and estimated as logs.
    """

    # Whether a parameter that belongs to one component is listed with that component's others.
    is_listed_by_component: ClassVar[bool] = False

    # Names and packing.

    @property
    @abstractmethod
    def array_shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each of the block's arrays, by key."""

    @abstractmethod
    def slots(self) -> list[Slot]:
        """Return the block's free parameters in their order, each with its place in the arrays."""

    def arrays_of(self, params: Params) -> Arrays:
        """Return the block's own arrays from `params`, by key."""
        arrays = params.arrays()
        return {key: arrays[key] for key in self.array_shapes}

    def constrained(self, params: Params) -> Arrays:
        """Return the arrays of the same model, with 0 in every entry that a constraint fixes."""
        return self.arrays_of(params)

    def start(self, params: Params) -> Arrays:
        """Return starting values for the block, given `params` that were fitted without it."""
        return {key: np.zeros(shape) for key, shape in self.array_shapes.items()}

    # Units.

    @abstractmethod
    def to_user(self, params: Params, scaling: Scaling) -> Arrays:
        """Return the block's arrays on the user's scale, from the standardised `params`."""

    @abstractmethod
    def from_user(self, user: Params, scaling: Scaling) -> Arrays:
        """Return the block's standardised arrays, from parameters on the `user`'s scale."""

    @abstractmethod
    def moves_to_user(self, moves: Params, user: Params, scaling: Scaling) -> Arrays:
        """Apply the derivative of `to_user`, at the point `user`, to standardised changes.

        Leading axes of `moves` run over several changes.
        """

    def moves_from_user(self, moves: Params, user: Params, scaling: Scaling) -> Arrays | None:
        """Apply the derivative of `from_user`, at the point `user`, to changes on that scale.

        None, the default, leaves it to be found by inverting `moves_to_user`.
        """
        return None

    def on_boundary(self, user: Params) -> Arrays:
        """Return masks of the entries of `user` at an end of their range; by default, none."""
        return {}

    def check(self, user: Params, argument: str) -> None:
        """Raise a ValueError that names `argument` if the values in `user` are not valid together.

        The layout checks the sign of each parameter that is estimated as a log.
        """
        return None

    # The weak prior.

    @abstractmethod
    def prior_moments(self, pooled: PooledFit) -> tuple[Arrays, Arrays]:
        """Return the centre and the precision of the normal prior on each entry of the arrays.

        An array that has an axis for the components gets a row for each kind of component.
        """

    def log_prior(self, params: Params, prior: PriorTerms) -> tuple[Array, Arrays]:
        """Return the block's log prior density, up to a constant, and its gradient by array.

        By default that is -precision (value - centre)^2 / 2, summed over the entries. Leading axes
        of `params` run over several fits.
        """
        centre = prior.centre.arrays()
        precision = prior.precision.arrays()
        value = np.zeros(params.gamma.shape[:-2])
        gradient = {}
        for key, values in self.arrays_of(params).items():
            gap = values - centre[key]
            gradient[key] = -gap * precision[key]
            value += (gap * gradient[key]).sum(axis=tuple(range(value.ndim, gap.ndim))) / 2
        return value, gradient
