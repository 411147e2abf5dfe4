"""What a fit keeps of each group's intercept and weights."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from lmmformula._arrays import Array

_RULED_OUT = 1e-4  # the nodes cover a component with more of a group's weight than this
_AT_EDGES = 1e-3  # of a component's mass, on the outermost nodes, that shows more to lie beyond
_LOST = 1e-100  # a weight so near the E-step's floor that its masses have lost their shape


@dataclass(frozen=True, kw_only=True)
class Normal:
    """Given its component, a group's b is normal. The arrays are components x groups."""

    scale: Array  # components: the multipliers at the fit
    b: Array
    variance: Array
    mass: Array  # of each component

    @property
    def mean(self) -> Array:
        """Of each group's b."""
        return (self.mass * self.b).sum(axis=0)

    def take(self, groups: Array) -> "Normal":
        b, variance, mass = (part[:, groups] for part in (self.b, self.variance, self.mass))
        return Normal(scale=self.scale, b=b, variance=variance, mass=mass)


@dataclass(frozen=True, kw_only=True)
class OnLattice:
    """Each group's b on its own evenly spaced nodes, with gaps where there is no mass."""

    scale: Array  # components: the multipliers at the fit
    bounds: Array  # each group's first node, then the number of nodes
    spacing: Array  # groups
    b: Array  # nodes
    mass: Array  # components x nodes: P(b) E[pi | b]

    def _average(self, values: Array) -> Array:
        return np.add.reduceat(self.mass.sum(axis=0) * values, self.bounds[:-1])

    @cached_property
    def mean(self) -> Array:
        """Of each group's b."""
        return self._average(self.b)

    @cached_property
    def variance(self) -> Array:
        return self._average((self.b - np.repeat(self.mean, np.diff(self.bounds))) ** 2)

    @cached_property
    def cut_off(self) -> Array:
        """Components x groups: whether the nodes miss some of b's posterior given that component.

        They follow the whole posterior, to which a component that is ruled out adds nothing.
        """
        steps = np.diff(self.b) / np.repeat(self.spacing, np.diff(self.bounds))[1:]
        is_gap = np.concatenate([[True], np.abs(steps - 1) > 0.5, [True]])
        is_gap[self.bounds] = True
        total, at_edges = (
            np.add.reduceat(mass, self.bounds[:-1], axis=1)
            for mass in (self.mass, self.mass * (is_gap[:-1] | is_gap[1:]))
        )
        return (total < _LOST) | ((total < _RULED_OUT) & (at_edges > _AT_EDGES * total))

    def take(self, groups: Array) -> "OnLattice":
        counts = np.diff(self.bounds)[groups]
        bounds = np.append(0, np.cumsum(counts))
        nodes = np.repeat(self.bounds[groups] - bounds[:-1], counts) + np.arange(bounds[-1])
        return OnLattice(
            scale=self.scale,
            bounds=bounds,
            spacing=self.spacing[groups],
            b=self.b[nodes],
            mass=self.mass[:, nodes],
        )


InterceptPosterior: TypeAlias = Normal | OnLattice
