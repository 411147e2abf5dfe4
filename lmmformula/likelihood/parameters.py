"""The parameters, and the one place that knows their order."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from lmmformula._arrays import Array
from lmmformula._messages import some
from lmmformula.likelihood.names import (
    Columns,
    Own,
    Parameter,
    coefficients,
    distinct_names,
    shape_parameter,
)
from lmmformula.likelihood.random_effects import RandomEffects


@dataclass(frozen=True, kw_only=True)
class Params:
    """A parameter vector in blocks. Leading axes, if any, run over several vectors.

    A component with fewer terms or shape parameters than another leaves the end of its row unused.
    """

    coef: Array  # components x terms
    shape: Array  # components x shape parameters; logs, except on the user's scale
    common: Array  # shared terms
    gamma: Array  # components x terms of the mixing weights
    # components x the width of the `RandomEffects`, which say what it holds. Without any, x 0.
    group: Array = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        if not self.group.shape[-1]:
            object.__setattr__(self, "group", self.coef[..., :0])

    @property
    def n_components(self) -> int:
        return self.coef.shape[-2]

    @property
    def all_coef(self) -> Array:
        """Each component's own coefficients, then the shared ones."""
        if not self.common.shape[-1]:
            return self.coef
        shared = np.repeat(self.common[..., None, :], self.n_components, axis=-2)
        return np.concatenate([self.coef, shared], axis=-1)

    def blocks(self) -> tuple[Array, ...]:
        return self.coef, self.shape, self.common, self.gamma, self.group

    @classmethod
    def from_blocks(cls, blocks: Sequence[Array]) -> "Params":
        coef, shape, common, gamma, group = blocks
        return cls(coef=coef, shape=shape, common=common, gamma=gamma, group=group)

    def __getitem__(self, index: int | slice | Array | None) -> "Params":
        return Params.from_blocks([block[index] for block in self.blocks()])

    def reorder(self, order: Array) -> "Params":
        return Params(
            coef=self.coef[order],
            shape=self.shape[order],
            common=self.common,
            gamma=self.gamma[order],
            group=self.group[order],
        )

    @staticmethod
    def stack(many: Sequence["Params"]) -> "Params":
        by_block = zip(*(params.blocks() for params in many), strict=True)
        return Params.from_blocks([np.stack(parts) for parts in by_block])


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The order and names of the flat vector: components, shared terms and shapes, the random
    effects, then mixing weights.

    With `logit` weights only differences between components matter, so the first is left out.
    """

    own: tuple[Own, ...]  # by component
    common: Columns
    mixing: Columns
    logit: bool
    effects: RandomEffects

    @property
    def n_components(self) -> int:
        return len(self.own)

    @property
    def _has_reference(self) -> bool:
        return self.logit or self.n_components == 1

    @cached_property
    def parameters(self) -> list[Parameter]:
        found = []
        for k, own in enumerate(self.own, 1):
            found += coefficients("own", "comp", k, own.columns)
            if not own.common_shape:
                found += [shape_parameter(shape, k) for shape in distinct_names(own.shapes)]
        found += coefficients("common", "common", None, self.common)
        shared = max(own.shapes if own.common_shape else () for own in self.own)
        found += [shape_parameter(shape) for shape in distinct_names(shared)]
        found += self.effects.parameters(self.own)
        prefix = "concomitant" if self.logit else "dirichlet"
        for k in range(1 + self._has_reference, self.n_components + 1):
            found += coefficients("mixing", prefix, k, self.mixing)
        return found

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def size(self) -> int:
        return len(self.parameters)

    @cached_property
    def n_regression(self) -> int:
        """How many parameters come before the mixing weights'."""
        return sum(parameter.role != "mixing" for parameter in self.parameters)

    @cached_property
    def shapes(self) -> Array:
        """Where the parameters that are estimated as logs lie in the flat vector."""
        return np.flatnonzero([p.role in ("shape", "group") for p in self.parameters])

    @cached_property
    def groups(self) -> Array:
        """Where the random effects' multipliers lie."""
        return np.flatnonzero([parameter.role == "group" for parameter in self.parameters])

    @cached_property
    def covariances(self) -> Array:
        """Where the other parameters of their covariance lie."""
        return np.flatnonzero([parameter.role == "covariance" for parameter in self.parameters])

    @cached_property
    def positions(self) -> Params:
        """Where each entry of a Params lies in the flat vector; -1 if it is no parameter."""
        k = self.n_components
        blocks = {
            "own": np.full((k, max(len(own.columns.names) for own in self.own)), -1),
            "shape": np.full((k, max(len(own.shapes) for own in self.own)), -1),
            "common": np.full((1, len(self.common.names)), -1),
            "group": np.full((k, self.effects.width), -1),
            "mixing": np.full((k, len(self.mixing.names)), -1),
        }
        blocks["covariance"] = blocks["group"]
        for position, parameter in enumerate(self.parameters):
            whose = parameter.component  # None if all components share it
            rows = blocks[parameter.role][slice(None) if whose is None else slice(whose - 1, whose)]
            rows[:, rows[0].argmin()] = position
        blocks["shape"][[not own.shapes for own in self.own]] = -1
        return Params(
            coef=blocks["own"],
            shape=blocks["shape"],
            common=blocks["common"][0],
            gamma=blocks["mixing"],
            group=blocks["group"],
        )

    @cached_property
    def _shared(self) -> list[tuple[int, int, Array]]:
        """For each shared parameter that has an entry in every component: its position, its block,
        and which entries of that block it is."""
        return [
            (position, block, at == position)
            for block, at in enumerate(self.positions.blocks())
            for position in np.unique(at[at >= 0])
            if (at == position).sum() > 1
        ]

    def pack(self, params: Params, *, derivative: bool = False) -> Array:
        """Flatten.

        A `derivative` drops the reference component instead of subtracting it, and adds up the
        components' entries for a parameter that they share.
        """
        at, gamma = self.positions, params.gamma
        if self._has_reference and not derivative:
            gamma = gamma - gamma[..., :1, :]
        vector = np.empty((*gamma.shape[:-2], self.size + 1))  # the last takes what is no parameter
        vector[..., at.coef] = params.coef
        vector[..., at.shape] = params.shape
        vector[..., at.common] = params.common
        vector[..., at.gamma] = gamma
        if self.effects:
            vector[..., at.group] = params.group
        for position, block, entries in self._shared if derivative else ():
            vector[..., position] = params.blocks()[block][..., entries].sum(axis=-1)
        return vector[..., :-1]

    def unpack(self, vector: Array) -> Params:
        padded = np.zeros((*vector.shape[:-1], self.size + 1))
        padded[..., :-1] = vector
        return Params.from_blocks([padded.take(at, axis=-1) for at in self.positions.blocks()])

    def on_boundary(self, vector: Array) -> Array:
        """Where a user's vector has a parameter of the random effects at the end of its range."""
        user = self.unpack(vector)
        marks = self.pack(replace(user, group=self.effects.on_boundary(user.group)))
        return np.array([j for j in (*self.covariances, *self.groups) if marks[j]], int)

    def report(self, columns: Array, *, derivative: bool = False) -> Array:
        """From changes of the parameters as they are estimated, or derivatives in them, to those
        of this vector. They differ only for cutpoints."""
        return columns

    def check(self, vector: Array, argument: str) -> None:
        """Refuse a user's vector that lies outside the parameters' range."""
        if bad := [self.names[j] for j in self.groups if vector[j] < 0]:
            raise ValueError(f"{argument}: {some(bad)} must not be negative.")
        self.effects.check(self.unpack(vector).group, argument)
        if bad := [self.names[j] for j in np.setdiff1d(self.shapes, self.groups) if vector[j] <= 0]:
            raise ValueError(f"{argument}: {some(bad)} must be positive.")
