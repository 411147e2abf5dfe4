"""The engines of MCEM for problems with random effects."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from lmmformula._arrays import Array
from lmmformula._random import stream
from lmmformula.estimation.search import lanes, ranking
from lmmformula.estimation.search.chains import PARTS, Chains, Schedule
from lmmformula.estimation.search.loop import Work
from lmmformula.estimation.search.mcem import Engine
from lmmformula.estimation.search.settings import (
    FINER_ESTIMATE,
    GROWTH_MIXTURE,
    QUICK_ESTIMATE,
    THROUGH_NUMPY,
    WITH_INTERCEPT,
    WITH_SLOPES,
    Settings,
)
from lmmformula.estimation.search.with_effects import loop, scan, slope_loop, slope_sweeps
from lmmformula.likelihood.problem import Problem
from lmmformula.likelihood.random_effects.problem import EffectsProblem


class _JointEngine(Engine):
    """One whose M-step solves for all the components at once."""

    def _joint(self, k: int) -> tuple[Array, Array]:
        """Each component's places in that system, and room for it."""
        own, n = self.coordinates.n_own, self.coordinates.n_coef + self.problem.effects.width
        places = np.empty((k, n), np.int64)
        places[:, :own] = np.arange(k * own).reshape(k, own)
        places[:, own:] = k * own + np.arange(n - own)
        places[:, -1] += 0 if self.problem.effects.is_shared else np.arange(k)
        size = int(places.max()) + 1
        return places, lanes.empty(size + 1, size)

    def _solver(self, work: Work) -> int:
        return lanes.address(loop.solve, self._data, work, *self._joint(1), 0.0)


class InterceptEngine(_JointEngine):
    @property
    def settings(self) -> Settings:
        return WITH_INTERCEPT if self.is_compiled else THROUGH_NUMPY

    @property
    def ranks_exactly(self) -> bool:
        return False

    @property
    def _row_work(self) -> int:
        return super()._row_work * self.settings.ranking_scan.patience  # the nodes of a scan

    def _effects_work(self, work: Work) -> scan.EffectsWork:
        problem, settings = self.problem, self.settings
        k, clusters = work.log_alpha.shape[:2]
        places, joint = self._joint(k)
        scans = np.array([settings.drawing_scan, settings.ranking_scan], np.float32)
        return scan.EffectsWork(
            is_discrete=bool(problem.components.repeated.distribution.family.discrete),
            keeps_labels=not problem.mixing.logit,
            shares_label=problem.mixing.shares_label,
            places=places,
            every=settings.scan_every,
            exact_nodes=settings.exact_nodes,
            scans=scans,
            scan=scans[0].copy(),
            going=np.zeros(1, np.float32),
            base=lanes.empty(*work.eta.shape[:-1]),
            walk=lanes.empty(scan.WALK_ROWS, clusters),
            value=lanes.empty(clusters),
            nodes=lanes.empty(3, clusters, settings.ranking_scan.most),
            sums=lanes.empty(len(problem.clusters.sizes), k, self.coordinates.n_coef + 2),
            lever=lanes.empty(len(joint) - 1),
            joint=joint,
        )

    @cached_property
    def _more_steps(self) -> loop.MoreSteps:
        work, address = self._new_work(1), lanes.address
        here, three = (self._data, work, self._effects_work(work), 0, 0, 0), work.eta
        ranked = (three, three, self._data.bounds, three, three, three, work.labels)
        return loop.MoreSteps(
            begin=address(loop.begin, *here, False),
            seek=address(scan.seek, *here, False),
            screen=address(ranking.ROUGH_BY_MIXING[self.problem.mixing.name], *ranked),
            stride=address(scan.stride, *here, 0),
            choose=address(scan.choose, *here, 0, 0),
            absorb=address(loop.absorb, *here),
        )

    def _loop(self, work: Work) -> Callable[..., None]:
        run = self._as_needed(loop.run)
        return partial(
            run, self._data, work, self._steps, self._effects_work(work), self._more_steps
        )


class SlopesEngine(_JointEngine):
    """Its starts are ranked in double precision, by the problem's own quick estimate."""

    problem: EffectsProblem

    @property
    def settings(self) -> Settings:
        if not self.is_compiled:
            return THROUGH_NUMPY
        if self.ranks_exactly:  # or else three different maxima may pass for agreement
            return replace(GROWTH_MIXTURE, close=GROWTH_MIXTURE.exactly_close)
        return GROWTH_MIXTURE if self.problem.mixing.shares_label else WITH_SLOPES

    @property
    def ranks_exactly(self) -> bool:
        return self.problem.mixing.shares_label and self.problem.is_exact(2)

    @property
    def _row_work(self) -> int:
        return 10 * super()._row_work

    def chains(self, n_components: int, rng: np.random.Generator) -> Chains:
        return replace(
            super().chains(n_components, rng), rank=self._rank, constant=self.problem.constant
        )

    def _rank(self, theta: Array, schedule: Schedule) -> Array:
        """Starts x parts of the data. Only the first runs of MCEM get the rougher estimate."""
        effort = (
            QUICK_ESTIMATE if schedule.iterations == self.settings.iterations else FINER_ESTIMATE
        )
        parts = np.full((len(theta), PARTS), -np.inf)
        for at in np.flatnonzero(np.isfinite(theta).all(axis=(1, 2))):
            params, rng = self.coordinates.to_params(theta[at]), stream(0, "ranking")
            values = self.problem.weighted(self.problem.estimate(params, effort, rng))
            parts[at] = np.bincount(np.arange(len(values)) % PARTS, values, PARTS)
        return parts

    def _slopes_work(self, work: Work) -> slope_sweeps.SlopesWork:
        problem, effects, empty = self.problem, self.problem.effects, lanes.empty
        (k, rows), clusters = work.eta.shape[:2], work.log_alpha.shape[1]
        (places, joint), p, q = self._joint(k), self.coordinates.n_coef, len(effects)
        return slope_sweeps.SlopesWork(
            is_dirichlet=not problem.mixing.logit,
            shares_label=problem.mixing.shares_label,
            is_discrete=bool(problem.components.repeated.distribution.family.discrete),
            z=np.array(problem.z, np.float32, order="C"),
            entries=np.array(effects.entries),
            is_free=(np.arange(k) > effects.first) * int(not effects.is_shared),
            places=places,
            joint=joint,
            factor=empty(q, q),
            base=empty(k, rows),
            loading=empty(q, rows),
            parabolas=empty(2, 4, rows),
            proposed=empty(rows),
            u=empty(len(problem.clusters.sizes), q),
            at=empty(2, clusters, q),
            level=empty(clusters),
            posterior=empty(q + 2, q),
            sums=empty(q, p + 3 * q + 1),
            local=empty(effects.width, p + effects.width + 1 + q),
            lever=empty(len(joint) - 1, q),
        )

    @cached_property
    def _more_steps(self) -> slope_loop.MoreSteps:
        work, address = self._new_work(1), lanes.address
        here = (self._data, work, self._slopes_work(work), slope_sweeps.Block(0, 0, 0))
        return slope_loop.MoreSteps(
            begin=address(slope_sweeps.begin, *here, False),
            sweep=address(slope_sweeps.sweep, *here, False),
            propose=address(slope_sweeps.propose, *here, 0),
            judge=address(slope_sweeps.judge, *here),
            draw=address(slope_sweeps.draw, *here, 0.0),
            absorb=address(slope_loop.absorb, *here),
        )

    def _loop(self, work: Work) -> Callable[..., None]:
        run = self._as_needed(slope_loop.run)
        return partial(
            run, self._data, work, self._steps, self._slopes_work(work), self._more_steps
        )


def engine_for(problem: Problem) -> type[Engine]:
    if not problem.effects:
        return Engine
    return SlopesEngine if problem.effects.has_factor else InterceptEngine
