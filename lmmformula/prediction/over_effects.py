"""Some rows' components, averaged over the random intercept: what a prediction is made of."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.response import Response
from lmmformula.families.distribution import Batch
from lmmformula.likelihood.random_effects.posteriors import InterceptPosterior, Normal, OnLattice

_PRIOR_SPACING = 0.7
_PRIOR_REACH = 8.4  # and further where a mean grows so fast that the tail makes most of it
_SPACING = 0.9  # at most, in the standard deviations to which a new row would fix b
_LINK_SPACING = 0.55  # at most, in a linear predictor that a link bends, as a logit's does
_PROBES = (-3.0, 0.0, 3.0)  # the posterior standard deviations at which a row is tried
_MOST_NODES = 4096  # for one component of one row
_LEAST_MASS = 1e-300


@dataclass(frozen=True, kw_only=True)
class Averaging:
    """A known group's rows take the joint posterior of b and the weights; others the prior."""

    posterior: InterceptPosterior
    scale: Array  # components: the multipliers, for the prior
    codes: Array  # each row's group; negative if it is not known
    pi: Array  # components x rows: the prior weights
    kinds: Sequence[Batch]  # before the intercept is added
    # The same at the estimates. They alone decide the nodes, so that a prediction is a smooth
    # function of the parameters, as its standard error needs.
    fitted: Sequence[Batch]
    response: Response

    @cached_property
    def _is_closed(self) -> Array:
        """The rows for which b only widens each normal component."""
        none = self.response[:0]
        is_normal = all(kind.distribution.normal_response(none) is not None for kind in self.kinds)
        return is_normal & ((self.codes < 0) | isinstance(self.posterior, Normal))

    def _by_row(self, known: Array, new: float) -> Array:
        """The last axis of `known` runs over the groups."""
        return np.where(self.codes >= 0, known[..., np.maximum(self.codes, 0)], new)

    @cached_property
    def _scales(self) -> Array:
        """A known group's intercept stays as it was fitted, whatever the parameters."""
        return np.where(self.codes >= 0, self.posterior.scale[:, None], self.scale[:, None])

    @cached_property
    def _prior_nodes(self) -> Array:
        is_linear = all(kind.distribution.family.location for kind in self.fitted)
        reach = _PRIOR_REACH + (
            0.0 if is_linear else np.clip(self.posterior.scale.max() - 2, 0, 10)
        )
        steps = round(reach / _PRIOR_SPACING)
        return _PRIOR_SPACING * np.arange(-steps, steps + 1)

    @cached_property
    def _lattices(self) -> tuple[Array, Array, Array]:
        """Each row's spacing, its number of nodes, and the pieces into which each is cut.

        A new row may say more about b than the group's own did, and then needs closer nodes.
        """
        known = self.posterior
        assert isinstance(known, OnLattice)
        spacing = self._by_row(known.spacing, _PRIOR_SPACING)
        counts = self._by_row(np.diff(known.bounds), len(self._prior_nodes))
        mean, sd = self._by_row(known.mean, 0.0), np.sqrt(self._by_row(known.variance, 1.0))
        sharpness, first = np.zeros(len(spacing)), 0
        for kind in self.fitted:
            scale = known.scale[first : (first := first + len(kind.eta)), None]
            low, centre, high = (kind.eta + scale * (mean + z * sd) for z in _PROBES)
            # A probability says most about eta near 0, and a count where it is largest.
            for eta in (low, centre, high, np.clip(0.0, low, high)):
                found = scale**2 * _information(kind, self.response, eta)
                sharpness = np.fmax(sharpness, found.max(axis=0))
        most = np.maximum(_MOST_NODES // counts, 1)
        pieces = np.clip(spacing * np.sqrt(sharpness) / _SPACING, 1, most)
        return spacing, counts, np.ceil(pieces).astype(int)

    def n_nodes(self) -> Array:
        """How many values of b each row needs."""
        if self._is_closed.all():
            return np.ones(len(self.codes), int)
        _, counts, pieces = self._lattices
        return np.where(self._is_closed, 1, counts * pieces)

    def _nodes(self) -> tuple[Array, Array]:
        """b as nodes x rows, and the mass as components x nodes x rows."""
        known, (spacing, counts, pieces) = self.posterior, self._lattices
        assert isinstance(known, OnLattice)
        prior = np.tile(np.exp(-(self._prior_nodes**2) / 2), (len(self.scale), 1))
        first = self._by_row(known.bounds[:-1], len(known.b))
        node, piece = np.divmod(np.arange((counts * pieces).max())[:, None], pieces)

        def at(node: Array) -> tuple[Array, Array]:
            place, is_known = np.clip(node, 0, counts - 1), self.codes >= 0
            old, new = np.where(is_known, first + place, 0), np.where(is_known, 0, place)
            b = np.where(is_known, known.b[old], self._prior_nodes[new])
            return b, np.where(is_known, known.mass[:, old], prior[:, new] * self.pi[:, None])

        b, mass = at(node)
        if (pieces > 1).any():
            # A parabola through the logs of three nodes, which is exact for a normal peak.
            (low, below), (high, above) = at(node - 1), at(node + 1)
            inside = np.abs(high - low - 2 * spacing) < spacing / 2
            u = np.where(inside, (piece + 0.5) / pieces - 0.5, 0.0)
            below, here, above = (np.log(part + _LEAST_MASS) for part in (below, mass, above))
            mass = np.exp(here + u * (above - below) / 2 + u**2 * (above - 2 * here + below) / 2)
            b = b + u * spacing
        mass = np.where(node < counts, mass, 0.0)
        return b, mass / mass.sum(axis=(0, 1))

    def mixture(self) -> tuple[Array, list[Batch], int]:
        """The weights and components of the average, and how many places each component takes."""
        scales, known = self._scales, self.posterior
        if not self._is_closed.all():
            (b, pi), variance = self._nodes(), None
            shift = scales[:, None] * b
        elif isinstance(known, Normal):
            pi = np.where(self.codes >= 0, self._by_row(known.mass, 0.0), self.pi)[:, None]
            shift = (scales * self._by_row(known.b, 0.0))[:, None]
            variance = scales**2 * self._by_row(known.variance, 1.0)
        else:
            pi, shift, variance = self.pi[:, None], 0 * scales[:, None], scales**2
        n_nodes, kinds, first = pi.shape[1], [], 0
        for distribution, eta, shape in self.kinds:
            own = slice(first, first := first + len(eta))
            if variance is None:
                shape = tuple(np.repeat(part, n_nodes, axis=0) for part in shape)
            else:
                shape = (np.sqrt(shape[0] ** 2 + variance[own]),)
            eta = (eta[:, None] + shift[own]).reshape(-1, eta.shape[-1])
            kinds.append(Batch(distribution=distribution, eta=eta, shape=shape))
        return pi.reshape(-1, pi.shape[-1]), kinds, n_nodes


def _information(kind: Batch, response: Response, eta: Array) -> Array:
    """What a typical response would say about eta, and no less than a link's bend calls for."""
    distribution, _, shape = kind
    y = distribution.untruncated_mean(response, eta, shape)
    typical = Response(y=np.round(y) if distribution.family.discrete else y, trials=response.trials)
    found = np.broadcast_to(distribution.curvature(typical, eta, shape), eta.shape)
    return (
        found if distribution.family.location else np.fmax(found, (_SPACING / _LINK_SPACING) ** 2)
    )
