"""Monte Carlo EM for problems with random effects: the room and kernels of their loops."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from lmmformula._arrays import Array
from lmmformula._random import stream
from lmmformula.estimation.search import ranking, sweeps
from lmmformula.estimation.search.chains import PARTS, Chains
from lmmformula.estimation.search.lanes import Record, address, empty
from lmmformula.estimation.search.mcem import MCEM
from lmmformula.estimation.search.settings import (
    FINER_ESTIMATE,
    GROWTH_MIXTURE,
    QUICK_ESTIMATE,
    THROUGH_NUMPY,
    WITH_INTERCEPT,
    WITH_SLOPES,
    Settings,
)
from lmmformula.estimation.search.with_effects import (
    intercept_loop,
    joint,
    scan,
    slope_loop,
    slope_sweeps,
)
from lmmformula.estimation.search.workspace import Schedule, Work
from lmmformula.likelihood.problem import Problem
from lmmformula.likelihood.random_effects.problem import EffectsProblem


class _JointMCEM(MCEM):
    """Monte Carlo EM whose M-step solves for all the components and the effects at once."""

    def _joint(self, k: int) -> joint.Joint:
        """Return an empty joint Newton system for k components, with each parameter's place in it.

        Each component's own coefficients come first, then the shared ones and the effects'.
        """
        effects = self.problem.effects
        own = self.coordinates.n_own
        width = self.coordinates.n_coef + effects.width
        places = np.empty((k, width), np.int64)
        places[:, :own] = np.arange(k * own).reshape(k, own)
        places[:, own:] = k * own + np.arange(width - own)
        places[:, -1] += 0 if effects.is_shared else np.arange(k)
        size = int(places.max()) + 1
        return joint.Joint(places=places, system=empty(size + 1, size), scale=empty(k))

    def _solver(self) -> int:
        """Return the address of the kernel that solves the joint system."""
        return address(joint.solve, self._data, self._new_work(1), self._joint(1), Schedule(), 0)


class InterceptMCEM(_JointMCEM):
    """Monte Carlo EM with a random intercept. It ranks starts by a scan of each cluster's."""

    @property
    def settings(self) -> Settings:
        """The search's tuning numbers for an intercept, or those for an uncompiled family."""
        return WITH_INTERCEPT if self.is_compiled else THROUGH_NUMPY

    @property
    def ranks_exactly(self) -> bool:
        """Whether starts are ranked by the exact likelihood: never, since the scan is rough."""
        return False

    @property
    def _row_work(self) -> int:
        """Estimate the vector multiplications for one row and component, to size the work.

        The count covers all the values at which a cluster's random intercept is evaluated.
        """
        return super()._row_work * self.settings.ranking_scan.patience

    def _effects_work(self, work: Work) -> scan.InterceptWork:
        """Return the settings of the intercepts' lattice, and buffers sized to match `work`."""
        problem = self.problem
        settings = self.settings
        k, clusters = work.log_alpha.shape[:2]
        system = self._joint(k)
        scans = np.array([settings.drawing_scan, settings.ranking_scan], np.float32)
        return scan.InterceptWork(
            is_discrete=bool(problem.components.repeated.distribution.family.discrete),
            keeps_labels=not problem.mixing.logit,
            shares_label=problem.mixing.shares_label,
            every=settings.scan_every,
            exact_nodes=settings.exact_nodes,
            scans=scans,
            scan=scans[0].copy(),
            going=np.zeros(1, bool),
            joint=system,
            base=empty(*work.eta.shape[:-1]),
            walk=empty(scan.WALK_ROWS, clusters),
            nodes=empty(3, clusters, settings.ranking_scan.most),
            sums=empty(len(problem.clusters.sizes), k, self.coordinates.n_coef + 2),
            cross=empty(len(system.system) - 1),
        )

    @cached_property
    def _more_kernels(self) -> Record:
        """The addresses of the further kernels that the loop for a random intercept calls."""
        data = self._data
        work = self._new_work(1)
        here = (work, self._effects_work(work), data.chunks[0])
        return intercept_loop.InterceptKernels(
            begin=address(intercept_loop.begin, data, *here, False),
            seek=address(scan.seek, data, *here, False),
            screen=self._of_mixing(ranking.ROUGH_BY_MIXING),
            stride=address(scan.stride, *here, 0),
            choose=address(scan.choose, *here, 0, 0),
            loglike=self._of_mixing(ranking.BY_MIXING),
            sweep=self._of_mixing(sweeps.BY_MIXING),
            absorb=address(intercept_loop.absorb, data, *here),
            solve=self._solver(),
        )

    def _loop(self, work: Work) -> tuple[Callable[..., None], tuple[Record, ...]]:
        """Return the intercept's loop, and the records that it takes before the schedule."""
        effects = self._effects_work(work)
        return intercept_loop.run, (self._data, work, self._kernels, effects, self._more_kernels)


class SlopesMCEM(_JointMCEM):
    """Monte Carlo EM with random slopes. It ranks starts by the problem's own quick estimate."""

    problem: EffectsProblem

    @property
    def settings(self) -> Settings:
        """The search's tuning numbers: for slopes, for a growth mixture, or for an uncompiled
        family.
        """
        if not self.is_compiled:
            return THROUGH_NUMPY
        if self.ranks_exactly:  # or else three different maxima may pass for agreement
            return replace(GROWTH_MIXTURE, close=GROWTH_MIXTURE.exactly_close)
        return GROWTH_MIXTURE if self.problem.mixing.shares_label else WITH_SLOPES

    @property
    def ranks_exactly(self) -> bool:
        """Whether starts are ranked by the exact likelihood, as in a normal growth mixture."""
        return self.problem.mixing.shares_label and self.problem.is_exact(2)

    @property
    def _row_work(self) -> int:
        """About how many products of lanes one row of one component costs in one iteration."""
        return 10 * super()._row_work

    def chains(self, n_components: int, rng: np.random.Generator) -> Chains:
        """Return a runner of MCEM for so many components, which ranks in double precision."""
        return replace(
            super().chains(n_components, rng), rank=self._rank, constant=self.problem.constant
        )

    def _rank(self, theta: Array, schedule: Schedule) -> Array:
        """Return the estimated log-likelihood of each start in `theta`, as starts x parts of the
        data.

        It is -inf for a start that is not finite. A start's first, usual `schedule` of MCEM is
        followed by a rougher estimate than any other schedule is.
        """
        effort = (
            QUICK_ESTIMATE if schedule.iterations == self.settings.iterations else FINER_ESTIMATE
        )
        parts = np.full((len(theta), PARTS), -np.inf)
        for at in np.flatnonzero(np.isfinite(theta).all(axis=(1, 2))):
            params = self.coordinates.to_params(theta[at])
            rng = stream(0, "ranking")
            values = self.problem.weighted(self.problem.estimate(params, effort, rng))
            parts[at] = np.bincount(np.arange(len(values)) % PARTS, values, PARTS)
        return parts

    def _effects_work(self, work: Work) -> slope_sweeps.SlopesWork:
        """Return the effects' columns and new room for their draws, sized to match `work`."""
        problem = self.problem
        effects = problem.effects
        k, rows = work.eta.shape[:2]
        clusters = work.log_alpha.shape[1]
        system = self._joint(k)
        p = self.coordinates.n_coef
        q = len(effects)
        return slope_sweeps.SlopesWork(
            is_dirichlet=not problem.mixing.logit,
            shares_label=problem.mixing.shares_label,
            is_discrete=bool(problem.components.repeated.distribution.family.discrete),
            z=np.array(problem.z, np.float32, order="C"),
            entries=np.array(effects.entries),
            is_free=(np.arange(k) > effects.first) & (not effects.is_shared),
            joint=system,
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
            cross=empty(len(system.system) - 1, q),
        )

    @cached_property
    def _more_kernels(self) -> Record:
        """The addresses of the further kernels that the loop for random slopes calls."""
        data = self._data
        work = self._new_work(1)
        here = (work, self._effects_work(work), data.chunks[0])
        return slope_loop.SlopesKernels(
            begin=address(slope_sweeps.begin, data, *here, False),
            sweep=address(slope_sweeps.sweep, *here, False),
            propose=address(slope_sweeps.propose, *here, 0),
            judge=address(slope_sweeps.judge, *here),
            draw=address(slope_sweeps.draw, data, *here, 0.0),
            absorb=address(slope_loop.absorb, data, *here),
            solve=self._solver(),
        )

    def _loop(self, work: Work) -> tuple[Callable[..., None], tuple[Record, ...]]:
        """Return the slopes' loop, and the records that it takes before the schedule."""
        effects = self._effects_work(work)
        return slope_loop.run, (self._data, work, self._kernels, effects, self._more_kernels)


def mcem_for(problem: Problem) -> type[MCEM]:
    """Return the class of MCEM that suits the problem: plain, with an intercept, or with slopes."""
    if not problem.effects:
        return MCEM
    return SlopesMCEM if problem.effects.has_factor else InterceptMCEM
