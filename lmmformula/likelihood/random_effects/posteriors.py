"""What a fit keeps of each group's random effects and weights."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from lmmformula._arrays import Array

_RULED_OUT = 1e-4  # the nodes cover a component with more of a group's weight than this
_AT_EDGES = 1e-3  # of a component's mass, on the outermost nodes, that shows more to lie beyond
LEAST_WEIGHT = 1e-90  # of a component that is ruled out, so that b given it is still known
_LOST = 1e-100  # a weight so near the E-step's floor that its masses have lost their shape


def _places(bounds: Array, groups: Array) -> tuple[Array, Array]:
    """Return the `bounds` of only these `groups`, and the old positions of their entries."""
    counts = np.diff(bounds)[groups]
    taken = np.append(0, np.cumsum(counts))
    return taken, np.repeat(bounds[groups] - taken[:-1], counts) + np.arange(taken[-1])


@dataclass(frozen=True, kw_only=True)
class Atoms:
    """Each group's effects b as a mixture of a few normals, which components may share."""

    scale: Array  # components: the multipliers at the fit
    bounds: Array  # each group's first atom, then the number of atoms
    b: Array  # (components, or 1) x columns x atoms
    variance: Array  # (components, or 1) x columns x columns x atoms
    mass: Array  # components x atoms: P(atom) E[pi | atom]

    @cached_property
    def mean(self) -> Array:
        """Return the posterior mean of the effects, before any multiplier: columns x groups."""
        return np.add.reduceat((self.mass[:, None] * self.b).sum(axis=0), self.bounds[:-1], axis=1)

    def take(self, groups: Array) -> "Atoms":
        """Return the posterior of only these `groups`, in that order."""
        bounds, at = _places(self.bounds, groups)
        b, variance, mass = (part[..., at] for part in (self.b, self.variance, self.mass))
        return Atoms(scale=self.scale, bounds=bounds, b=b, variance=variance, mass=mass)

    def times(self, matrix: Array) -> "Atoms":
        """Return the posterior of matrix @ b, by transforming each atom's mean and variance."""
        variance = np.einsum("ac,kcdn,bd->kabn", matrix, self.variance, matrix, optimize=True)
        return replace(self, b=matrix @ self.b, variance=variance)


@dataclass(frozen=True, kw_only=True)
class OnLattice:
    """Each group's intercept b on its own evenly spaced nodes, with gaps where there is no mass."""

    scale: Array  # components: the multipliers at the fit
    bounds: Array  # each group's first node, then the number of nodes
    spacing: Array  # groups
    b: Array  # nodes
    mass: Array  # components x nodes: P(b) E[pi | b]

    def _average(self, values: Array) -> Array:
        """Return each group's posterior mean of `values`, which has one entry for each node."""
        return np.add.reduceat(self.mass.sum(axis=0) * values, self.bounds[:-1])

    @cached_property
    def mean(self) -> Array:
        """Return the posterior mean of the intercept, before its multiplier: 1 x groups."""
        return self._average(self.b)[None]

    @cached_property
    def variance(self) -> Array:
        """Return each group's posterior variance of the intercept, before its multiplier."""
        return self._average((self.b - np.repeat(self.mean[0], np.diff(self.bounds))) ** 2)

    @cached_property
    def cut_off(self) -> Array:
        """Return a mask, components x groups, of where the nodes miss a component's posterior.

        They follow the whole posterior of the intercept, to which an unlikely component adds
        nothing.
        """
        steps = np.diff(self.b) / np.repeat(self.spacing, np.diff(self.bounds))[1:]
        is_gap = np.concatenate([[True], np.abs(steps - 1) > 0.5, [True]])
        is_gap[self.bounds] = True
        total, at_edges = (
            np.add.reduceat(mass, self.bounds[:-1], axis=1)
            for mass in (self.mass, self.mass * (is_gap[:-1] | is_gap[1:]))
        )
        return (total < _LOST) | ((total < _RULED_OUT) & (at_edges > _AT_EDGES * total))

    def times(self, matrix: Array) -> "EffectsPosterior":
        """Return the posterior of matrix @ b, for a 1 x 1 `matrix` that is not negative.

        If it is 0 the nodes coincide, and each group gets one atom at 0.
        """
        if factor := matrix.item():
            return replace(self, b=factor * self.b, spacing=factor * self.spacing)
        m = len(self.spacing)
        return Atoms(
            scale=self.scale,
            bounds=np.arange(m + 1),
            b=np.zeros((1, 1, m)),
            variance=np.zeros((1, 1, 1, m)),
            mass=np.add.reduceat(self.mass, self.bounds[:-1], axis=1),
        )

    def take(self, groups: Array) -> "OnLattice":
        """Return the posterior of only these `groups`, in that order."""
        bounds, nodes = _places(self.bounds, groups)
        return OnLattice(
            scale=self.scale,
            bounds=bounds,
            spacing=self.spacing[groups],
            b=self.b[nodes],
            mass=self.mass[:, nodes],
        )


EffectsPosterior: TypeAlias = Atoms | OnLattice


def draw_within(weights: Array, bounds: Array, copies: int, rng: np.random.Generator) -> Array:
    """Return a position in each stretch between `bounds`, drawn in proportion to the `weights`.

    That is done `copies` times over, and the result is flat, as copies x stretches.
    """
    reached = np.append(0.0, np.nan_to_num(weights).cumsum())
    first, last = np.tile([bounds[:-1], bounds[1:]], copies)
    level = reached[first] + rng.random(len(first)) * (reached[last] - reached[first])
    return np.clip(np.searchsorted(reached, level) - 1, first, last - 1)
