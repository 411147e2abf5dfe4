"""Some rows' components, averaged over the random effects: what a prediction is made of."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from lmmformula._arrays import Array
from lmmformula.design.response import Response
from lmmformula.families.distribution import Batch
from lmmformula.families.mass import PointMass
from lmmformula.likelihood.random_effects.posteriors import Atoms, EffectsPosterior, OnLattice
from lmmformula.prediction.assembly import Shifts

_PRIOR_SPACING = 0.7
_PRIOR_REACH = 8.4  # and further where a mean grows so fast that the tail makes most of it
_SPACING = 0.9  # at most, in the standard deviations to which a new row would fix b
_LINK_SPACING = 0.55  # at most, in a linear predictor that a link bends, as a logit's does
_PROBES = (-3.0, 0.0, 3.0)  # the posterior standard deviations at which a row is tried
_MOST_NODES = 4096  # for one component of one row
_LEAST_MASS = 1e-300
_WITHIN_ATOM = roots_hermitenorm(5)  # each is narrow, so a few points stand for it


class _Nodes(NamedTuple):
    """The values, with their probabilities, that the effects may add to the linear predictors.

    Each array is components x nodes x rows, or broadcasts to that.
    """

    mass: Array
    mean: Array
    variance: Array  # 0 unless the components are normal


@dataclass(frozen=True, kw_only=True)
class OverEffects:
    """Turns the random effects into a finite set of nodes for each row, to average its mixture
    over.

    A known group's rows take the posterior of its effects and weights, and other rows the prior. A
    known group's effects stay as they were fitted, whatever the parameters.
    """

    posterior: EffectsPosterior
    z: Array  # columns x rows
    codes: Array  # each row's group; negative if it is not known
    pi: Array  # components x rows: the prior weights
    kinds: Sequence[Batch]  # before the effects are added
    spread: Array  # components x rows: the prior's standard deviation of what they add
    # Those two at the estimates. They alone decide the nodes, so that a prediction is a smooth
    # function of the parameters, as its standard error needs.
    fitted: Sequence[Batch]
    fitted_spread: Array
    response: Response

    def _take(self, rows: Array) -> "OverEffects":
        """Return a copy for the rows at these positions, which serves to make their nodes."""
        return replace(
            self,
            z=self.z[:, rows],
            codes=self.codes[rows],
            pi=self.pi[:, rows],
            spread=self.spread[:, rows],
            fitted=[kind.take(slice(None), rows) for kind in self.fitted],
            fitted_spread=self.fitted_spread[:, rows],
            response=self.response[rows],
        )

    @cached_property
    def _are_normal(self) -> bool:
        """Return whether every regression is normal, so that a normal effect only adds to its
        variance.
        """
        none = self.response[:0]
        each = [kind.distribution for kind in self.kinds]
        regressions = [kind.alone() for kind in each if not isinstance(kind, PointMass)]
        return all(kind.normal_response(none) is not None for kind in regressions)

    @cached_property
    def _subsets(self) -> list[tuple[Array, "OverEffects"]]:
        """Split the rows into those of known groups and the others; return each part's positions
        and a copy for it.

        The methods that make nodes take one sort at a time.
        """
        sorts = map(np.flatnonzero, (self.codes >= 0, self.codes < 0))
        return [(rows, self._take(rows)) for rows in sorts if len(rows)]

    def n_nodes(self) -> Array:
        """Return the number of nodes, or values of the random effects, that each row's average
        needs.
        """
        out = np.ones(len(self.codes), int)
        for rows, part in self._subsets:
            if part.codes[0] >= 0 and isinstance(known := self.posterior, Atoms):
                each = 1 if self._are_normal else len(_WITHIN_ATOM[0])
                out[rows] = each * np.diff(known.bounds)[part.codes]
            elif part.codes[0] >= 0 or not self._are_normal:
                out[rows] = np.diff(part.lattice.bounds)[part.places] * part.pieces
        return out

    def weights_and_shifts(self) -> tuple[Array, Shifts]:
        """Return the probability of each component and node, (components x nodes) x rows, and the
        nodes' shifts.

        Rows with fewer nodes than the most repeat their last, with no probability.
        """
        found = [(rows, part.nodes()) for rows, part in self._subsets]
        n_nodes = max(shifts.mass.shape[1] for _, shifts in found)
        pi, shift, variance = out = np.zeros((3, len(self.pi), n_nodes, len(self.codes)))
        for rows, shifts in found:
            places = np.minimum(np.arange(n_nodes), shifts.mass.shape[1] - 1)
            out[..., rows] = np.array(np.broadcast_arrays(*shifts))[:, :, places]
            pi[:, shifts.mass.shape[1] :, rows] = 0.0
        return pi.reshape(-1, pi.shape[-1]), Shifts(mean=shift, variance=variance)

    def nodes(self) -> _Nodes:
        """Return the nodes for rows that are all of known groups, or all of new ones.

        They come from the group's posterior, or else from the prior.
        """
        is_known = self.codes[0] >= 0
        zero = np.zeros(())
        if is_known and isinstance(self.posterior, Atoms):
            return self._of_atoms(self.posterior)
        if self._are_normal and not is_known:
            return _Nodes(self.pi[:, None], zero, self.spread[:, None] ** 2)
        b, mass = self._lattice_nodes()
        if is_known:
            return _Nodes(mass, self.posterior.scale[:, None, None] * b, zero)
        return _Nodes(mass * self.pi[:, None], self.spread[:, None] * b, zero)

    def _of_atoms(self, known: Atoms) -> _Nodes:
        """Return the nodes for rows of known groups whose posterior is a mixture of normals.

        Each normal is one node if the components are normal, and otherwise five Gauss-Hermite
        points.
        """
        counts = np.diff(known.bounds)[self.codes]
        scale = known.scale[:, None, None]
        place = np.arange(counts.max())[:, None]
        at = known.bounds[self.codes] + np.minimum(place, counts - 1)
        mass = known.mass[:, at] * (place < counts)
        z = self.z[:, None]
        mean = scale * (known.b[..., at] * z).sum(axis=1)
        by_column = [(known.variance[:, a][..., at] * z).sum(axis=1) for a in range(len(z))]
        variance = scale**2 * np.maximum((np.array(by_column) * z[:, None]).sum(axis=0), 0.0)
        if self._are_normal:
            return _Nodes(mass, mean, variance)
        points, weights = _WITHIN_ATOM
        return _Nodes(
            np.hstack([mass * weight / weights.sum() for weight in weights]),
            np.hstack([mean + point * np.sqrt(variance) for point in points]),
            np.zeros(()),
        )

    @cached_property
    def places(self) -> Array:
        """Return the position of each row's group in `lattice`, which is 0 for a new group."""
        return np.maximum(self.codes, 0)

    @cached_property
    def lattice(self) -> OnLattice:
        """Return the distribution of the effect b on a grid: the known groups' posteriors, or a
        standard normal.

        The standard normal serves rows of new groups, and counts as one group.
        """
        if self.codes[0] >= 0:
            assert isinstance(self.posterior, OnLattice)
            return self.posterior
        is_linear = all(kind.distribution.family.location for kind in self.fitted)
        reach = _PRIOR_REACH + (0.0 if is_linear else np.clip(self.fitted_spread.max() - 2, 0, 10))
        steps = round(reach / _PRIOR_SPACING)
        b = _PRIOR_SPACING * np.arange(-steps, steps + 1)
        mass = np.exp(-(b[None] ** 2) / 2)
        bounds = np.array([0, len(b)])
        spacing = np.array([_PRIOR_SPACING])
        return OnLattice(
            scale=np.ones(1), bounds=bounds, spacing=spacing, b=b, mass=mass / mass.sum()
        )

    @cached_property
    def pieces(self) -> Array:
        """Return, for each row, the number of equal pieces into which each cell of its group's grid
        is cut.

        A row whose density is sharp in the effect needs a finer grid than the fit did.
        """
        known = self.lattice
        at = self.places
        scales = known.scale[:, None] if self.codes[0] >= 0 else self.fitted_spread
        mean = known.mean[0, at]
        sd = np.sqrt(known.variance[at])
        sharpness = np.zeros(len(at))
        first = 0
        for kind in self.fitted:
            scale = scales[first : (first := first + len(kind.eta))]
            low, centre, high = (kind.eta + scale * (mean + z * sd) for z in _PROBES)
            # A probability says most about eta near 0, and a count where it is largest.
            for eta in (low, centre, high, np.clip(0.0, low, high)):
                found = scale**2 * _information(kind, self.response, eta)
                sharpness = np.fmax(sharpness, found.max(axis=0))
        most = np.maximum(_MOST_NODES // np.diff(known.bounds)[at], 1)
        return np.ceil(np.clip(known.spacing[at] * np.sqrt(sharpness) / _SPACING, 1, most)).astype(
            int
        )

    def _lattice_nodes(self) -> tuple[Array, Array]:
        """Return each row's refined grid of the effect b, nodes x rows, and its probabilities.

        The probabilities are components x nodes x rows, and sum to 1 for each row.
        """
        known = self.lattice
        pieces = self.pieces
        spacing = known.spacing[self.places]
        counts = np.diff(known.bounds)[self.places]
        node, piece = np.divmod(np.arange((counts * pieces).max())[:, None], pieces)

        def at(node: Array) -> tuple[Array, Array]:
            """Return the value b and the probabilities at these nodes of each row's group's grid,
            clipped to its ends.
            """
            place = known.bounds[self.places] + np.clip(node, 0, counts - 1)
            return known.b[place], known.mass[:, place]

        b, mass = at(node)
        if (pieces > 1).any():
            # A parabola through the logs of three nodes, which is exact for a normal peak.
            (low, below) = at(node - 1)
            (high, above) = at(node + 1)
            inside = np.abs(high - low - 2 * spacing) < spacing / 2
            u = np.where(inside, (piece + 0.5) / pieces - 0.5, 0.0)
            below, here, above = (np.log(part + _LEAST_MASS) for part in (below, mass, above))
            mass = np.exp(here + u * (above - below) / 2 + u**2 * (above - 2 * here + below) / 2)
            b = b + u * spacing
        mass = np.where(node < counts, mass, 0.0)
        return b, mass / mass.sum(axis=(0, 1))


def _information(kind: Batch, response: Response, eta: Array) -> Array:
    """Return the information about the linear predictor `eta` in a response that equals its mean.

    Under a link that bends, it is at least the floor that keeps the nodes close enough to follow
    the bend.
    """
    distribution, _, shape = kind
    y = distribution.untruncated_mean(response, eta, shape)
    typical = Response(y=np.round(y) if distribution.family.discrete else y, trials=response.trials)
    found = np.broadcast_to(distribution.curvature(typical, eta, shape), eta.shape)
    return (
        found if distribution.family.location else np.fmax(found, (_SPACING / _LINK_SPACING) ** 2)
    )
