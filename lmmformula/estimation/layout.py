"""The parameters, and the one place that knows their order and names."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmmformula._arrays import Array


@dataclass(frozen=True)
class Params:
    """A parameter vector in blocks. Leading axes, if any, run over starts."""

    coef: Array  # components x terms
    shape: Array  # components x shape parameters; logs, except on the user's scale
    common: Array  # shared terms
    gamma: Array  # components x weight terms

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

    def blocks(self) -> tuple[Array, Array, Array, Array]:
        return self.coef, self.shape, self.common, self.gamma

    def __getitem__(self, index: Any) -> "Params":
        return Params(*(block[index] for block in self.blocks()))

    def reorder(self, order: Array) -> "Params":
        return Params(self.coef[order], self.shape[order], self.common, self.gamma[order])

    @staticmethod
    def stack(many: Sequence["Params"]) -> "Params":
        return Params(*(np.stack(parts) for parts in zip(*(p.blocks() for p in many), strict=True)))


def _flatten(block: Array) -> Array:
    return block.reshape(*block.shape[:-2], block.shape[-2] * block.shape[-1])


@dataclass(frozen=True)
class Layout:
    """The order and names of the flat vector: components, shared terms, then weights.

    With `logit` weights only differences between components matter, so the first is left out.
    """

    n_components: int
    terms: tuple[str, ...]
    shapes: tuple[str, ...]
    common: tuple[str, ...]
    weight_terms: tuple[str, ...]
    logit: bool

    @property
    def _first_weight(self) -> int:
        return int(self.logit or self.n_components == 1)

    @property
    def _width(self) -> int:
        return len(self.terms) + len(self.shapes)

    @property
    def n_regression(self) -> int:
        """How many parameters come before the weights'."""
        return self.n_components * self._width + len(self.common)

    @property
    def size(self) -> int:
        return self.n_regression + (self.n_components - self._first_weight) * len(self.weight_terms)

    @property
    def components(self) -> list[str]:
        return [f"comp{k + 1}" for k in range(self.n_components)]

    @property
    def weight_blocks(self) -> list[str]:
        prefix = "concomitant" if self.logit else "dirichlet"
        return [f"{prefix}{k + 1}" for k in range(self._first_weight, self.n_components)]

    @property
    def names(self) -> list[str]:
        names = []
        for k, component in enumerate(self.components, 1):
            names += [f"{component}.{term}" for term in self.terms]
            names += [f"{shape}{k}" for shape in self.shapes]
        names += [f"common.{term}" for term in self.common]
        return names + [f"{b}.{term}" for b in self.weight_blocks for term in self.weight_terms]

    def with_components(self, n_components: int) -> "Layout":
        return replace(self, n_components=n_components)

    def pack(self, params: Params, *, derivative: bool = False) -> Array:
        """Flatten. A `derivative` drops the reference component instead of subtracting it."""
        gamma = params.gamma
        if self._first_weight:
            gamma = gamma[..., 1:, :] - (0.0 if derivative else gamma[..., :1, :])
        own = np.concatenate([params.coef, params.shape], axis=-1)
        parts = [_flatten(own), params.common, _flatten(gamma)]
        return np.concatenate(parts, axis=-1)

    def unpack(self, vector: Array) -> Params:
        k, p, q = self.n_components, len(self.terms), len(self.weight_terms)
        batch, split = vector.shape[:-1], k * self._width
        own = vector[..., :split].reshape(*batch, k, self._width)
        gamma = np.zeros((*batch, k, q), vector.dtype)
        free = vector[..., self.n_regression :]
        gamma[..., self._first_weight :, :] = free.reshape(*batch, k - self._first_weight, q)
        return Params(own[..., :p], own[..., p:], vector[..., split : self.n_regression], gamma)

    @property
    def positions(self) -> Params:
        """Where each parameter lies in the flat vector; -1 for the reference component's."""
        return Params(*(b - 1 for b in self.unpack(np.arange(1, self.size + 1)).blocks()))
