"""The likelihood of one data set whose groups share effects."""

from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.relations import Relations
from lmmformula.likelihood.blocks.shared import RANGE, SPREADS, SharedBlock
from lmmformula.likelihood.mixing.common import Clusters
from lmmformula.likelihood.mixing.plan import CLIMBING, TRYING, Effort
from lmmformula.likelihood.parameters import Arrays, Params
from lmmformula.likelihood.problem import Expected, Problem
from lmmformula.likelihood.random_effects.integrand import Integrated
from lmmformula.likelihood.random_effects.posteriors import EffectsPosterior
from lmmformula.likelihood.random_effects.problem import EffectsProblem, IntegratedEStep
from lmmformula.likelihood.related.conditional import Cavities, Conditional
from lmmformula.likelihood.related.estep import (
    Memory,
    Propagated,
    RelatedEStep,
    at_marginals,
    on_nodes,
    propagated,
)
from lmmformula.likelihood.related.fitted import SharedFit
from lmmformula.likelihood.related.normal import SharedPrior, Structure
from lmmformula.likelihood.related.propagation import Propagation, Sweep

# Gaps between successive cavities. The first two are for each group, and the others in all.
_ROUGH = 0.02  # at which nodes are worth keeping from one sweep to the next
_SAME_NODES = 0.05  # by which the cavities may move from those that the nodes were placed for
_SETTLED = 1e-3  # at which the sweeps end
_REPORTED = 1e-6  # instead, for the score and the posterior that are reported
_UNSETTLED = 0.02  # above which the last of them has failed
_MOST_ROUGH_SWEEPS = 8
_MOST_SWEEPS = 25
_MOST_PLACINGS = 3
_LONGEST_RANGE = 12.0  # the log over the extent; beyond it R is singular but for rounding


class _Settled(NamedTuple):
    """The end of a propagation."""

    propagation: Propagation
    step: IntegratedEStep  # the groups' E-step, with nodes that suit their last cavities
    sweep: Sweep  # the last

    @property
    def is_settled(self) -> bool:
        """Return whether the propagation reached its fixed point."""
        return self.sweep.gap < _UNSETTLED


def _with_nodes(effort: Effort, rng: np.random.Generator, groups: Conditional) -> IntegratedEStep:
    """Return an E-step whose nodes and random choices suit these `groups`."""
    step = groups.problem.e_step(groups.inner_params, effort, rng)
    assert isinstance(step, IntegratedEStep)
    return step


def _on_new_nodes(rng: np.random.Generator, groups: Conditional) -> Integrated:
    """Return a rough E-step of `groups`, on nodes that are placed for them."""
    return on_nodes(_with_nodes(TRYING, rng, groups), groups)


def _from(
    propagation: Propagation, cavities: Cavities, effort: Effort, rng: np.random.Generator
) -> _Settled:
    """Iterate from these `cavities`, placing new nodes whenever they have moved far."""
    for _ in range(_MOST_PLACINGS):
        step = _with_nodes(effort, rng, propagation.under(cavities))
        sweep = propagation.iterate(cavities, partial(on_nodes, step), _SETTLED, _MOST_SWEEPS)
        information = propagation.information(sweep.row_weights)
        moved = propagation.gaps(cavities, sweep.cavities, information).mean()
        cavities = sweep.cavities
        if step.exact or moved < _SAME_NODES or not sweep.gap < _UNSETTLED:
            break
    return _Settled(propagation, step, sweep)


def _sweep_of(posterior: Expected) -> Sweep:
    """Return the last sweep behind an E-step of related groups."""
    assert isinstance(posterior, Propagated)
    return posterior.sweep


@dataclass(frozen=True, kw_only=True)
class RelatedProblem(EffectsProblem):
    """Its E-steps are `Propagated`. The fields that it inherits describe the groups alone."""

    relations: Relations  # of the clusters, in their order
    structure: Structure  # made from those
    copies: Array  # each cluster's sampling weight within its outermost group
    memory: Memory | None = None

    @classmethod
    def of(cls, unrelated: EffectsProblem, relations: Relations, copies: Array) -> "RelatedProblem":
        """Return the likelihood of the clusters of `unrelated` when they have these `relations`."""
        given = {each.name: getattr(unrelated, each.name) for each in fields(EffectsProblem)}
        given["extra_blocks"] = SharedBlock.of(relations)
        structure = Structure.of(relations.codes, relations.points, relations.on_sphere)
        return cls(**given, relations=relations, structure=structure, copies=copies)

    @cached_property
    def unrelated(self) -> EffectsProblem:
        """Return the likelihood of the same groups without the effects that they share."""
        given: dict[str, Any] = {f.name: getattr(self, f.name) for f in fields(EffectsProblem)}
        given["extra_blocks"] = ()
        if (prior := self.prior) is not None:
            centre, precision = (replace(p, extra={}) for p in (prior.centre, prior.precision))
            given["prior"] = replace(prior, centre=centre, precision=precision)
        return EffectsProblem(**given)

    def for_search(self, rng: np.random.Generator) -> Problem:
        """Return the likelihood of unrelated groups, whose intercepts absorb the shared ones."""
        return self.unrelated.for_search(rng)

    @property
    def follows_search(self) -> bool:
        """Return whether the search has the real rows. Relations hardly reorder the maxima."""
        return self.clusters.powers is None

    def with_memory(self) -> Self:
        """Return a copy in which each propagation begins where the one before it ended."""
        return replace(self, memory=Memory())

    def take(self, rows: Array, clusters: Clusters) -> Self:
        """Return the likelihood of these `rows`, which form these `clusters`.

        The second copy of a cluster lies in second copies of its outer groups, and so on.
        """
        old = self.clusters.of_row[rows][clusters.bounds[:-1]]
        copy = np.arange(len(old)) - np.searchsorted(old, old)
        relations = self.relations.take(old)
        codes = relations.codes.copy()
        for level in codes.T:
            level[:] = np.unique(level * (copy.max() + 1) + copy, return_inverse=True)[1]
        return replace(
            super().take(rows, clusters),
            relations=replace(relations, codes=codes),
            structure=Structure.of(codes, relations.points, relations.on_sphere),
            copies=self.copies[old],
            memory=None,
        )

    def shared_prior(self, params: Params) -> SharedPrior:
        """Return the distribution of the shared effects at `params`."""
        (block,) = self.extra_blocks
        assert isinstance(block, SharedBlock)
        relative = np.exp(np.clip(params.extra[RANGE].sum(), -50.0, _LONGEST_RANGE))
        spreads = np.exp(params.extra[SPREADS])
        return SharedPrior(self.structure, spreads, relative * (block.extent or 1.0))

    def propagation(self, params: Params) -> Propagation:
        """Return the iteration at `params`."""
        return Propagation(
            unrelated=self.unrelated,
            params=params,
            prior=self.shared_prior(params),
            copies=self.copies,
        )

    def is_exact(self, n_components: int, effort: Effort = CLIMBING) -> bool:
        """Return whether each group's likelihood is normal, as its site is."""
        return n_components == 1 and self.unrelated.is_exact(1, effort)

    def _settle(self, params: Params, effort: Effort, rng: np.random.Generator) -> _Settled:
        """Iterate to the fixed point at `params`, with E-steps of this `effort`.

        It begins at the memory, or else with rough sweeps from the prior. If negative precisions
        keep it from settling, it does without them.
        """
        propagation = self.propagation(params)
        earlier = self.memory and self.memory.sweep
        found = None
        if earlier:
            found = _from(propagation, propagation.predicted(earlier), effort, rng)
        if found is None or not found.is_settled:
            cautious = replace(propagation, is_cautious=True)
            rough = cautious.iterate(
                cautious.without_sites(),
                partial(_on_new_nodes, rng),
                _ROUGH * cautious.n_counted,
                _MOST_ROUGH_SWEEPS,
            )
            found = _from(propagation, rough.cavities, effort, rng)
            if not found.is_settled:
                found = _from(cautious, rough.cavities, effort, rng)
        if self.memory:
            self.memory.sweep = found.sweep
            self.memory.loglike = -np.inf
        return found

    def e_step(self, params: Params, effort: Effort, rng: np.random.Generator) -> RelatedEStep:
        """Return the E-step for parameters near `params`."""
        propagation, step, origin = self._settle(params, effort, rng)
        return RelatedEStep(
            problem=self,
            step=step,
            origin=origin,
            memory=self.memory,
            exact=self.is_exact(params.n_components),
            random=step.random,
            is_cautious=propagation.is_cautious,
        )

    def _evaluate(
        self, params: Params, rng: np.random.Generator, roughly: bool
    ) -> tuple[Expected, float]:
        """Return the E-step to report, and the error of the groups' integrals in it."""
        propagation, step, settled = self._settle(params, TRYING if roughly else CLIMBING, rng)
        if not roughly and _REPORTED < settled.gap < _UNSETTLED:
            e_step = partial(on_nodes, step)
            closer = propagation.iterate(settled.cavities, e_step, _REPORTED, _MOST_ROUGH_SWEEPS)
            settled = min(settled, closer, key=lambda sweep: sweep.gap)
        groups = propagation.under(settled.cavities)
        unweighted = replace(groups.problem, weights=None)
        found, error = unweighted.evaluate(groups.inner_params, rng, roughly)
        assert isinstance(found, Integrated)
        sweep = propagation.sweep(settled.cavities, lambda _: found)
        mended = at_marginals(propagation, sweep, sweep.tilted, partial(on_nodes, step)).found
        mended = mended._replace(resp=found.resp)
        return propagated(propagation, sweep._replace(gap=settled.gap), mended), error

    def rough_loglike(self, params: Params, rng: np.random.Generator) -> float:
        """Return the total log-likelihood at `params` to a few units, by cautious, rough sweeps."""
        cautious = replace(self.propagation(params), is_cautious=True)
        sweep = cautious.iterate(
            cautious.without_sites(),
            partial(_on_new_nodes, rng),
            _ROUGH * cautious.n_counted**0.5,
            _MOST_ROUGH_SWEEPS,
        )
        return self.loglike(propagated(cautious, sweep, sweep.tilted.found))

    def block_scores(self, params: Params, posterior: Expected) -> Arrays:
        """Return each cluster's weighted score in its own and in the shared effects' parameters."""
        assert isinstance(posterior, Propagated)
        shared = {key: self.weighted(each) for key, each in posterior.shared_scores.items()}
        return super().block_scores(params, posterior) | shared

    def eta(self, params: Params, posterior: Expected) -> Array:
        """Return the linear predictors with the own and shared effects at their posterior mean."""
        groups = _sweep_of(posterior).conditional
        return groups.problem.eta(groups.inner_params, _sweep_of(posterior).tilted.found)

    def effects_posterior(
        self, params: Params, posterior: Expected, rng: np.random.Generator
    ) -> EffectsPosterior | None:
        """Return the posterior of each group's whole effects, its own plus the shared."""
        groups = _sweep_of(posterior).conditional
        found = groups.problem.effects_posterior(groups.inner_params, posterior, rng)
        return found and groups.whole_effects(found)

    def shared_fit(self, posterior: Expected) -> SharedFit:
        """Return what a fit keeps of the shared effects, from the E-step that `evaluate` gave."""
        sweep = _sweep_of(posterior)
        precision, linear = sweep.posterior.sites
        return SharedFit(precision=precision, linear=linear, settled=sweep.gap < _UNSETTLED)

    def pi_quantiles(self, params: Params, levels: list[float], rng: np.random.Generator) -> Array:
        """Return posterior quantiles of the weights, with each group under its cavity."""
        propagation, _, sweep = self._settle(params, CLIMBING, rng)
        groups = propagation.under(sweep.cavities)
        return groups.problem.pi_quantiles(groups.inner_params, levels, rng)

    def _draw_eta(self, params: Params, rng: np.random.Generator) -> Array:
        """Return the linear predictors under one draw of the own and the shared effects."""
        shared = self.shared_prior(params).draw(rng)
        return super()._draw_eta(params, rng) + shared[self.clusters.of_row]
