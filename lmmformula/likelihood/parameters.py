"""A model's parameters, as named arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from lmmformula._arrays import Array

Arrays: TypeAlias = dict[str, Array]  # some of the arrays of a `Params`, by key


@dataclass(frozen=True, kw_only=True)
class Params:
    """A parameter vector, as named arrays. Leading axes, if any, run over several vectors.

    A component with fewer terms or shape parameters than another leaves the end of its row unused.
    """

    coef: Array  # components x terms
    shape: Array  # components x shape parameters; logs, except on the user's scale
    common: Array  # shared terms
    gamma: Array  # components x terms of the mixing weights
    # components x the width of the `RandomEffects`, which say what it holds. Without any, x 0.
    group: Array = field(default_factory=lambda: np.empty(0))
    extra: Mapping[str, Array] = field(default_factory=dict)  # those of any extra blocks, by key

    def __post_init__(self) -> None:
        """Give an empty `group` the leading axes of `coef`, so that all arrays index alike."""
        if not self.group.shape[-1]:
            object.__setattr__(self, "group", self.coef[..., :0])

    @property
    def n_components(self) -> int:
        """Return the number of components K, which counts any point mass."""
        return self.coef.shape[-2]

    @property
    def all_coef(self) -> Array:
        """Return a row for each component: its own coefficients, and then the shared ones."""
        if not self.common.shape[-1]:
            return self.coef
        shared = np.repeat(self.common[..., None, :], self.n_components, axis=-2)
        return np.concatenate([self.coef, shared], axis=-1)

    def arrays(self) -> Arrays:
        """Return all the arrays by key, with those of any extra blocks."""
        return {
            "coef": self.coef,
            "shape": self.shape,
            "common": self.common,
            "gamma": self.gamma,
            "group": self.group,
            **self.extra,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Params":
        """Return the parameters that have these arrays. It is the inverse of `arrays`."""
        extra = dict(arrays)
        return cls(
            coef=extra.pop("coef"),
            shape=extra.pop("shape"),
            common=extra.pop("common"),
            gamma=extra.pop("gamma"),
            group=extra.pop("group"),
            extra=extra,
        )

    def with_arrays(self, arrays: Mapping[str, Array]) -> "Params":
        """Return a copy in which these arrays are replaced, or added."""
        return Params.from_arrays({**self.arrays(), **arrays})

    def __getitem__(self, index: int | slice | Array | None) -> "Params":
        """Index the leading axis of every array, to select among several parameter vectors."""
        return Params.from_arrays({key: values[index] for key, values in self.arrays().items()})

    def reorder(self, order: Array) -> "Params":
        """Return the parameters whose component k is the present ``order[k]``, which may repeat."""
        return replace(
            self,
            coef=self.coef[order],
            shape=self.shape[order],
            gamma=self.gamma[order],
            group=self.group[order],
        )

    @staticmethod
    def stack(many: Sequence["Params"]) -> "Params":
        """Join several parameter vectors along a new leading axis."""
        each = [params.arrays() for params in many]
        return Params.from_arrays({key: np.stack([one[key] for one in each]) for key in each[0]})
