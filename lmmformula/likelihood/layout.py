"""The flat vector of a model's parameters, as its blocks fill it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmmformula._arrays import Array
from lmmformula._messages import some
from lmmformula.likelihood.blocks.base import ParameterBlock, Slot
from lmmformula.likelihood.blocks.coefficients import CoefficientBlock
from lmmformula.likelihood.blocks.effects import EffectsBlock
from lmmformula.likelihood.blocks.mixing import MixingBlock
from lmmformula.likelihood.blocks.shapes import ShapeBlock
from lmmformula.likelihood.names import Columns, Own, Parameter
from lmmformula.likelihood.parameters import Arrays, Params
from lmmformula.likelihood.random_effects import RandomEffects


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The order and the names of the flat vector of parameters, at one number of components.

    Each component's own coefficients and shapes come first. The shared ones follow, then the random
    effects, any extra blocks, and the mixing weights.
    """

    own: tuple[Own, ...]  # by component
    common: Columns
    mixing: Columns
    logit: bool  # only differences between components' gammas matter, so the first is left out
    effects: RandomEffects
    extra_blocks: tuple[ParameterBlock, ...] = ()

    @property
    def n_components(self) -> int:
        """Return the number of components K, which counts any point mass."""
        return len(self.own)

    @cached_property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        """Return the model's blocks of parameters, in the order of the flat vector."""
        return (
            CoefficientBlock(self.own, self.common),
            ShapeBlock(self.own),
            EffectsBlock(self.own, self.effects),
            *self.extra_blocks,
            MixingBlock(self.n_components, self.mixing, self.logit),
        )

    def gather(self, part_of: Callable[[ParameterBlock], Arrays]) -> Params:
        """Return the `Params` made of the arrays that `part_of` gives for each block."""
        arrays: Arrays = {}
        for block in self.blocks:
            arrays |= part_of(block)
        return Params.from_arrays(arrays)

    def adopt(self, params: Params) -> Params:
        """Return `params` with just this layout's extra blocks, at their starts if they are new."""
        extra: Arrays = {}
        for block in self.extra_blocks:
            is_known = block.array_shapes.keys() <= params.extra.keys()
            extra |= block.arrays_of(params) if is_known else block.start(params)
        return replace(params, extra=extra)

    @cached_property
    def _slots(self) -> list[Slot]:
        """Return the slots of all the blocks, in the order of the flat vector."""
        listed: list[tuple[float, Slot]] = []
        for block in self.blocks:
            for slot in block.slots():
                component = slot.parameter.component if block.is_listed_by_component else None
                listed.append((component or np.inf, slot))
        return [slot for _, slot in sorted(listed, key=lambda pair: pair[0])]

    @cached_property
    def parameters(self) -> list[Parameter]:
        """Return a description of each entry of the flat vector."""
        return [slot.parameter for slot in self._slots]

    @property
    def names(self) -> list[str]:
        """Return the name of each entry of the flat vector, such as ``comp2.far``."""
        return [parameter.name for parameter in self.parameters]

    @property
    def size(self) -> int:
        """Return the length of the flat vector, which is the number of free parameters."""
        return len(self.parameters)

    @cached_property
    def n_regression(self) -> int:
        """Return how many parameters come before those of the mixing weights, which are last."""
        return sum(parameter.role != "mixing" for parameter in self.parameters)

    def _with_role(self, *roles: str) -> Array:
        """Return the positions in the flat vector of the parameters that have any of `roles`."""
        return np.flatnonzero([parameter.role in roles for parameter in self.parameters])

    @cached_property
    def shapes(self) -> Array:
        """Return the positions in the flat vector of all the parameters estimated as logs."""
        return self._with_role("shape", "group", "extra_log")

    @cached_property
    def groups(self) -> Array:
        """Return the positions in the flat vector of the random effects' multipliers."""
        return self._with_role("group")

    @cached_property
    def covariances(self) -> Array:
        """Return the positions in the flat vector of the parameters of the effects' factor."""
        return self._with_role("covariance")

    @cached_property
    def extras(self) -> Array:
        """Return the positions in the flat vector of the extra blocks' parameters."""
        return self._with_role("extra", "extra_log")

    @cached_property
    def _positions(self) -> Arrays:
        """Return the arrays of `positions`, by key."""
        found = {
            key: np.full(shape, -1)
            for block in self.blocks
            for key, shape in block.array_shapes.items()
        }
        for position, slot in enumerate(self._slots):
            found[slot.key][slot.entries] = position
        return found

    @cached_property
    def positions(self) -> Params:
        """Return where each entry of a `Params` lies in the flat vector; -1 if it is not free."""
        return Params.from_arrays(self._positions)

    def positions_of(self, block: ParameterBlock) -> Array:
        """Return the positions in the flat vector of the parameters of `block`."""
        return np.flatnonzero([slot.key in block.array_shapes for slot in self._slots])

    @cached_property
    def shared(self) -> list[tuple[int, str, Array]]:
        """List each parameter that several components share, and so fills several entries.

        An item holds its position in the flat vector, the key of its array, and a mask of them.
        """
        return [
            (position, key, at == position)
            for key, at in self._positions.items()
            for position in np.unique(at[at >= 0])
            if (at == position).sum() > 1
        ]

    def pack(self, params: Params, *, derivative: bool = False) -> Array:
        """Return the flat vector of `params`, keeping any leading axes.

        If `params` hold a `derivative`, the reference component is dropped and not subtracted, and
        the components' entries for a parameter that they share are added up.
        """
        arrays = params.arrays()
        for block in () if derivative else self.blocks:
            arrays |= block.constrained(params)
        vector = np.empty((*params.gamma.shape[:-2], self.size + 1))
        for key, at in self._positions.items():
            if at.size:
                vector[..., at] = arrays[key]  # the last place takes what is no parameter
        for position, key, entries in self.shared if derivative else ():
            vector[..., position] = arrays[key][..., entries].sum(axis=-1)
        return vector[..., :-1]

    def unpack(self, vector: Array) -> Params:
        """Return the `Params` of a flat vector, with 0 in the entries that are no parameter."""
        padded = np.zeros((*vector.shape[:-1], self.size + 1))
        padded[..., :-1] = vector
        return Params.from_arrays(
            {key: padded.take(at, axis=-1) for key, at in self._positions.items()}
        )

    def on_boundary(self, vector: Array) -> Array:
        """Return the positions at which a user's `vector` is at an end of a parameter's range."""
        user = self.unpack(vector)
        marks = self.unpack(np.zeros(self.size))
        for block in self.blocks:
            marks = marks.with_arrays(block.on_boundary(user))
        return np.flatnonzero(self.pack(marks))

    def report(self, columns: Array, *, derivative: bool = False) -> Array:
        """Return `columns` of changes in the estimated parameters as changes in this vector.

        With `derivative` the columns are gradients. Only a layout with cutpoints alters them.
        """
        return columns

    def check(self, vector: Array, argument: str) -> None:
        """Raise a ValueError that names `argument` if a user's `vector` is out of range."""
        if bad := [self.names[j] for j in self.groups if vector[j] < 0]:
            raise ValueError(f"{argument}: {some(bad)} must not be negative.")
        for block in self.blocks:
            block.check(self.unpack(vector), argument)
        if bad := [self.names[j] for j in np.setdiff1d(self.shapes, self.groups) if vector[j] <= 0]:
            raise ValueError(f"{argument}: {some(bad)} must be positive.")
