"""From a design to a Problem, and parameters from its coordinates to the user's and back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.build import Design
from lmmformula.design.rank import Basis, basis, first_dependent, largest_factor
from lmmformula.design.weights import SurveyWeights
from lmmformula.likelihood.components.regression import Regression
from lmmformula.likelihood.components.spec import ComponentSpec
from lmmformula.likelihood.components.stack import Components
from lmmformula.likelihood.mixing import Mixing
from lmmformula.likelihood.mixing.common import Clusters
from lmmformula.likelihood.names import Columns
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem
from lmmformula.likelihood.random_effects import RandomEffects
from lmmformula.likelihood.random_effects.posteriors import EffectsPosterior
from lmmformula.likelihood.random_effects.problem import EffectsProblem
from lmmformula.likelihood.related.problem import RelatedProblem
from lmmformula.likelihood.units import Scaling, Units


def _canonical_order(
    design: Design, codes: Array, w: Array, weights: Array | None
) -> tuple[Array, Array]:
    """Return an order of the rows, and one of the clusters, that only their values decide.

    `codes` give each row's cluster, `w` the clusters' covariates, and `weights` any row weights. So
    the random starts, and hence the fit, are the same however the data are sorted or labelled. A
    cluster's rows are adjacent and scrambled, which the Monte Carlo E-steps prefer.
    """
    columns = (
        weights,
        *design.z.T[::-1],
        design.offset,
        *design.x.T[::-1],
        *design.response.sort_keys,
    )
    keys = [key for key in columns if key is not None and np.ptp(key)]
    by_value = np.argsort(keys[-1]) if keys else np.arange(len(codes))
    if keys and not np.diff(keys[-1][by_value]).all():  # the other keys only break ties
        by_value = np.lexsort(keys)
    differs = np.zeros(len(codes) - 1, bool)
    for key in keys:
        differs |= np.diff(key[by_value]) != 0
    rank = np.empty(len(codes))
    rank[by_value] = np.append(0, np.cumsum(differs))
    sums = [np.bincount(codes, rank % 4093 * (rank % 4091)), np.bincount(codes, rank)]
    clusters = np.lexsort([*w.T[::-1], *sums, np.bincount(codes)])
    place = np.argsort(clusters)[codes]
    rows = by_value[np.argsort(place[by_value], kind="stable")]
    scrambled = np.argsort(place[rows] + 0.9 * np.random.default_rng(0).random(len(rows)))
    return rows[scrambled], clusters


def _repeated(design: Design, rows: Array) -> Design:
    """Return `design` with its arrays taken at `rows`, which may repeat. Labels are left alone."""
    return replace(
        design,
        response=design.response[rows],
        x=design.x[rows],
        z=design.z[rows],
        offset=None if design.offset is None else design.offset[rows],
        codes=None if design.codes is None else design.codes[rows],
        w=design.w[rows] if design.codes is None else design.w,
    )


def _basis(x: Array, among: int, counts: Array | None = None) -> Basis:
    """Return the change of basis that makes the columns of `x` orthonormal, under any `counts`.

    A constant is sought `among` so many first columns. The basis is the identity if `x` is
    singular, as a design may be that parameters are only applied to.
    """
    found = basis(x, among, counts)
    if first_dependent(found) is None:
        return found
    return Basis(centre=np.zeros(x.shape[1]), triangle=np.eye(x.shape[1]), constant=None)


def _effects_basis(effects: RandomEffects, z: Array) -> Basis:
    """Return the change of basis that standardises the random effects' columns `z`.

    A full covariance is the same model on any basis, so they are made orthonormal. A diagonal one
    is the same only at any scale, so they are just scaled.
    """
    if effects.covariance != "diagonal":
        return _basis(z, z.shape[1])
    sizes = np.sqrt((z**2).mean(axis=0))
    return Basis(centre=0 * sizes, triangle=np.diag(sizes + (sizes == 0)), constant=None)


def _whiten(
    specs: Sequence[ComponentSpec], x: Array, n_common: int, counts: Array | None
) -> tuple[list[Array], list[Basis]]:
    """Return each kind of component's orthonormal design, columns x rows, and the basis of each.

    A kind has its own columns of `x`, and the last `n_common`, which all share. The designs are
    padded with zeros to one width, and that of a point mass is all zeros.
    """
    width = max(len(spec.positions) for spec in specs)
    designs = []
    bases = list[Basis]()
    for spec in specs[specs[0].is_mass :]:
        own = len(spec.positions)
        part = x[:, [*spec.positions, *range(x.shape[1] - n_common, x.shape[1])]]
        found = _basis(part, own, counts)
        at = np.r_[:own, width : width + n_common]
        if bases:  # a shared coefficient must mean the same in every kind
            found.triangle[own:, own:] = bases[0].triangle[width:, width:]
        place = np.eye(width + n_common)[:, at]
        triangle = np.eye(width + n_common)
        triangle[np.ix_(at, at)] = found.triangle
        constant = None if found.constant is None else place @ found.constant
        bases.append(Basis(centre=place @ found.centre, triangle=triangle, constant=constant))
        designs.append(found.whiten(part) if own == width else place @ found.whiten(part))
    if specs[0].is_mass:
        triangle = np.eye(width + n_common)
        triangle[width:, width:] = bases[0].triangle[width:, width:]
        bases.insert(0, Basis(centre=np.zeros(len(triangle)), triangle=triangle, constant=None))
        designs.insert(0, np.zeros(designs[0].shape))
    return designs, bases


@dataclass(frozen=True, kw_only=True)
class Standardised:
    """A `Problem`, with the maps between its coordinates and order of rows and the user's."""

    problem: Problem
    rows: Array  # the design's row at each of the problem's; within groups, a frequency repeats it
    clusters: Array  # the design's cluster at each of the problem's
    x_bases: list[Basis]  # by kind of component
    w_basis: Basis
    z_basis: Array  # takes effects on the problem's columns to those on the user's
    units: Units

    @classmethod
    def of(
        cls,
        design: Design,
        specs: Sequence[ComponentSpec],
        mixing: Mixing,
        *,
        common_columns: Columns,
        mixing_columns: Columns,
        effects: RandomEffects,
        repeats: Array | None = None,
        survey: SurveyWeights | None = None,
    ) -> "Standardised":
        """Build the standardised likelihood of `design`, for these kinds of component and mixing.

        The rows are sorted by cluster, the columns made orthonormal, and the response freed of its
        units. `repeats` are the rows' frequencies, and `survey` their survey weights.
        """
        source = np.arange(len(design.response))
        counts = None
        if design.codes is None:
            counts = repeats
        elif repeats is not None:
            source = np.repeat(source, repeats)
            design = _repeated(design, source)
        w = design.w
        codes = design.codes
        if codes is None:
            w, codes = np.unique(w, axis=0, return_inverse=True)
        is_weighted = counts is not None or survey is not None
        rows, order = _canonical_order(
            design, codes.ravel(), w, design.weights if is_weighted else None
        )
        counts = None if counts is None else counts[rows]
        patterns, pattern = np.unique(w[order], axis=0, return_inverse=True)
        bounds = np.append(0, np.cumsum(np.bincount(codes.ravel())[order]))
        designs, x_bases = _whiten(specs, design.x[rows], len(common_columns.names), counts)
        w_basis = _basis(w[order], w.shape[1])
        units = Units.of(
            specs,
            design.response,
            has_constant=all(found.constant is not None for found in x_bases[specs[0].is_mass :]),
            shares_eta=bool(common_columns.names) or effects.is_shared,
        )
        response = units.response(design.response[rows])
        levels = largest_factor(
            design.x[:, [*specs[-1].positions]], x_bases[-1].constant is not None
        )
        kinds = (
            Regression(
                spec=units.spec(spec),
                response=response,
                x=x,
                offset=None if design.offset is None else design.offset[rows] / factor,
                log_unit=0.0 if spec.is_mass else float(np.log(units.scale)),
                levels=None if levels is None else levels[rows],
            )
            for spec, x, factor in zip(specs, designs, units.factor, strict=True)
        )
        z = design.z[rows] if effects.has_factor else np.ones((len(rows), 1))
        z_basis = _effects_basis(effects, z)
        powers = None if survey is None or survey.powers is None else survey.powers[rows]
        make = partial(EffectsProblem, z=z_basis.whiten(z)) if effects else Problem
        problem = make(
            effects=effects,
            components=Components(tuple(kinds)),
            mixing=mixing,
            clusters=Clusters(bounds=bounds, pattern=pattern.ravel(), powers=powers),
            w=w_basis.whiten(patterns),
            level=None if w_basis.constant is None else w_basis.from_user() @ w_basis.constant,
            common_columns=common_columns,
            mixing_columns=mixing_columns,
        )
        if survey is not None:
            problem = problem.by_row() if design.codes is None else problem
            by_cluster = survey.of_groups[rows[problem.clusters.bounds[:-1]]] / survey.mean
            problem = replace(problem, weights=by_cluster)
        if design.relations is not None:
            assert isinstance(problem, EffectsProblem)
            copies = np.ones(len(order))
            if survey is not None and survey.within is not None:
                copies = survey.within[rows[bounds[:-1]]]
            problem = RelatedProblem.of(problem, design.relations.take(order), copies)
        return cls(
            problem=problem if counts is None else problem.with_counts(counts),
            rows=source[rows],
            clusters=order,
            x_bases=x_bases,
            w_basis=w_basis,
            z_basis=z_basis.to_user(),
            units=units,
        )

    @cached_property
    def scaling(self) -> Scaling:
        """Return the units and the bases, from which each block of parameters rescales itself."""
        return Scaling(self.units, self.x_bases, self.w_basis, self.z_basis)

    def to_user(self, params: Params) -> Params:
        """Return the standardised `params` on the user's scale, as they are reported."""
        layout = self.problem.layout(params.n_components)
        return layout.gather(lambda block: block.to_user(params, self.scaling))

    def from_user(self, user: Params) -> Params:
        """Return parameters on the `user`'s scale in the problem's standardised coordinates."""
        layout = self.problem.layout(user.n_components)
        return layout.gather(lambda block: block.from_user(user, self.scaling))

    def moves_to_user(self, moves: Params, user: Params) -> Params:
        """Return small standardised changes as changes of the user's parameters, about `user`.

        This applies the Jacobian of `to_user`. Leading axes of `moves` run over several changes.
        """
        layout = self.problem.layout(user.n_components)
        return layout.gather(lambda block: block.moves_to_user(moves, user, self.scaling))

    def posterior_to_user(self, posterior: EffectsPosterior, params: Params) -> EffectsPosterior:
        """Return the random effects' `posterior` on the user's columns and in the user's units.

        `params` are the standardised estimates. A multiplier on its boundary becomes exactly 0.
        """
        effects = self.problem.effects
        if isinstance(self.problem, RelatedProblem) and not effects.has_factor:
            return replace(posterior, scale=posterior.scale * self.units.factor[-1])
        user = self.to_user(params).group
        if effects.has_factor:
            to_user = self.scaling.effects_to_user(effects.first)
            posterior = posterior.times(to_user * posterior.scale[effects.first])
        elif effects.has_terms:  # the intercept was found as a standard normal variable
            posterior = posterior.times(effects.root(user))
        return replace(posterior, scale=effects.multipliers(user))

    def jacobian(self, user: Params) -> Array:
        """Return the Jacobian of the standardised flat vector in the user's, at `user`."""
        layout = self.problem.layout(user.n_components)
        identity = np.eye(layout.size)
        out = np.zeros(identity.shape)
        for block in layout.blocks:
            if not len(at := layout.positions_of(block)):
                continue
            moves = layout.unpack(identity[at])
            if (changed := block.moves_from_user(moves, user, self.scaling)) is not None:
                out[:, at] = layout.pack(moves.with_arrays(changed)).T
                continue
            changed = block.moves_to_user(moves, user, self.scaling)
            forward = layout.pack(moves.with_arrays(changed))[:, at]
            sizes = np.abs(forward).max(axis=0, initial=1e-300)
            out[np.ix_(at, at)] = np.linalg.pinv((forward / sizes).T) / sizes
        return out

    def user_rows(self, values: Array) -> Array:
        """Return `values` with their last axis, the problem's rows, put in the user's order."""
        out = np.empty((*values.shape[:-1], self.rows.max() + 1))
        out[..., self.rows] = values
        return out

    def user_clusters(self, values: Array) -> Array:
        """Return `values` with their last axis, the problem's clusters, put in the user's order."""
        return values[..., np.argsort(self.clusters)]
