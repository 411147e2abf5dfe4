"""Monte Carlo EM for one problem: its data, room and kernels, made ready for `loop`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from lmmformula._arrays import Array
from lmmformula._runner import checkpoint
from lmmformula.estimation.search import densities, lanes, loop, ranking, sweeps
from lmmformula.estimation.search.chains import PARTS, Chains
from lmmformula.estimation.search.coordinates import Coordinates, side_by_side
from lmmformula.estimation.search.lanes import WIDTH
from lmmformula.estimation.search.levels import Turn
from lmmformula.estimation.search.ranking import EXACT_ROWS, TABLES
from lmmformula.estimation.search.settings import (
    CLOSED_FORM,
    SETTINGS,
    THROUGH_NUMPY,
    Settings,
    without_noise,
)
from lmmformula.estimation.search.systems import PADDING
from lmmformula.likelihood.components.regression import TIED
from lmmformula.likelihood.components.stack import Components
from lmmformula.likelihood.mixing.common import Clusters, softmax
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem

_BLOCK = 96  # rows whose arrays stay near the processor
_NUMPY_BLOCK = 512  # rows that repay the overhead of a call to NumPy
_UNBROKEN = 2e8  # products of lanes from one look for Ctrl-C to the next: about a tenth of a second
_WIDE = 20  # dense columns, from which the Gram matrix is most of an iteration's work
_ROW_WORK = 100  # such products for a row of a component, beside its cross-products
_NUMPY_SLOWNESS = 30  # the factor on that for a family without a compiled form


def _single(values: Array, padded: bool = False) -> Array:
    """In single precision, perhaps with the rows of zeros that a design needs under it."""
    if padded:
        values = np.concatenate(
            [values, np.zeros((*values.shape[:-2], PADDING, values.shape[-1]))], axis=-2
        )
    return np.array(values, np.float32, order="C")


@dataclass(frozen=True, kw_only=True)
class Engine:
    """What all the searches of one problem share. Each gets its own `chains`."""

    problem: Problem
    pooled: Params  # one component of each kind, fitted to all the rows

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(problem=self.problem, pooled=self.pooled)

    @property
    def is_compiled(self) -> bool:
        return self.coordinates.form is not None

    @property
    def settings(self) -> Settings:
        if self.problem.mixing.logit:
            return CLOSED_FORM if self.is_compiled else without_noise(THROUGH_NUMPY)
        return SETTINGS if self.is_compiled else THROUGH_NUMPY

    @property
    def ranks_exactly(self) -> bool:
        return self.problem.mixing.logit or self.problem.clusters.sizes.max() <= EXACT_ROWS

    def is_at_zero(self, theta: Array) -> bool:
        """Whether alpha is so small that no cluster is expected to mix two components."""
        log_total = softmax(self.problem.log_alpha(self.coordinates.to_params(theta)))[1]
        clusters = self.problem.clusters
        return bool(np.exp(log_total[clusters.pattern]) @ np.log(clusters.sizes) < 0.5)

    def compile(self) -> None:
        """Prepare everything now, so that threads need not each do it."""
        _ = self._loop(self._new_work(1)), self._constant, self.coordinates.misfit

    def __getstate__(self) -> dict[str, object]:
        return {"problem": self.problem, "pooled": self.pooled}  # addresses are this process's

    def chains(self, n_components: int, rng: np.random.Generator) -> Chains:
        work = self._new_work(n_components)
        work.state[:] = rng.integers(1, 2**32, WIDTH, np.uint32).view(np.float32)
        return Chains(
            coordinates=self.coordinates,
            turn=self._turn,
            work=work,
            run=partial(self._in_stages, work, self._loop(work)),
            weights=None if self.problem.weights is None else self._data.weights,
            constant=self._constant,
        )

    # What the loop is given.

    @cached_property
    def _turn(self) -> Turn:
        return Turn.of(self.problem.components)

    @cached_property
    def _marks(self) -> Array:
        components = self.problem.components
        if not (self.is_compiled and components.n_masses):
            return np.empty((0, self.problem.n_rows))
        return ~components.usable(2)

    @cached_property
    def _clusters(self) -> Clusters:
        """Those of the problem, cut to the size of a block where the mixing allows it."""
        clusters = self.problem.clusters
        if not self.problem.mixing.rows_independent or self.problem.effects:
            return clusters
        size = np.clip(self.problem.n_rows // PARTS, 1, _BLOCK)
        firsts = np.flatnonzero(clusters.place % size == 0)
        bounds = np.append(firsts, self.problem.n_rows)
        return Clusters(bounds=bounds, pattern=clusters.pattern[clusters.of_row[firsts]])

    @cached_property
    def _data(self) -> loop.Data:
        problem, coordinates = self.problem, self.coordinates
        form, unit = coordinates.form, coordinates.unit
        kinds, kind = problem.components.kinds, problem.components.repeated
        bounds = self._clusters.bounds
        block_of = bounds[:-1] // (_BLOCK if form else _NUMPY_BLOCK)
        blocks = np.append(np.flatnonzero(np.diff(block_of, prepend=-1)), len(block_of))
        offset = np.zeros(problem.n_rows) if kind.offset is None else kind.offset / unit
        y = np.arange(problem.n_rows) if form is None else form.y  # NumPy is told which rows
        if coordinates.is_rescaled:
            y, offset = coordinates.working, 0 * offset
        power = kind.distribution.spread_power if problem.components.is_one_family else 0
        spread = max(each.spread for each in kinds)
        return loop.Data(
            y=_single(y),
            extra=_single(form.extra / unit if form else y),
            x=_single(np.array([self._turn.design @ kind.x for kind in kinds]), padded=True),
            offset=_single(offset),
            w=_single(problem.w[:, self._clusters.pattern], padded=True),
            weights=_single(problem.row_weights[bounds[:-1]]),
            counts=_single(kind.counted(np.ones(problem.n_rows))),
            ties=kind.ties,
            blocks=blocks,
            bounds=bounds,
            local_bounds=np.concatenate(
                [bounds[a : b + 1] - bounds[a] for a, b in pairwise(blocks)]
            ),
            levels=self._turn.levels,
            n_levels=self._turn.n_levels,
            n_own=coordinates.n_own,
            n_together=coordinates.n_coef if problem.effects else coordinates.n_own,
            n_shapes=coordinates.n_shapes,
            common_shape=problem.components.common_shape,
            free=_single(coordinates.free),
            marks=_single(self._marks),
            spread_power=float(power),
            mean_power=float(form.mean_power if form else 0),
            max_step=1e18 if unit != 1.0 else max(spread, 1.0),
            prior=self._normal_prior(),
            spread_prior=2 * problem.prior.strength if problem.prior else 0.0,
        )

    def _normal_prior(self) -> Array:
        coordinates, prior = self.coordinates, self.problem.prior
        if prior is None:
            return _single(np.zeros((2, coordinates.size)))
        precision = side_by_side(prior.precision)[-1] * coordinates.factor**2
        centre = self._turn.there(coordinates.to_theta(prior.centre)[-1])
        return _single(np.array([precision, centre]))

    @property
    def _keeps_gram(self) -> bool:
        is_wide = self.coordinates.n_own - self._turn.n_levels >= _WIDE
        return (
            is_wide and len(self.problem.components.regressions) == 1 and not self.problem.effects
        )

    def _new_work(self, k: int) -> loop.Work:
        data, coordinates, empty = self._data, self.coordinates, lanes.empty
        size, p, n_shapes = coordinates.size, coordinates.n_coef, coordinates.n_shapes
        q = len(self.problem.w)
        # An odd length keeps the components' rows from competing for the same lines of the cache.
        rows = np.diff(data.bounds[data.blocks]).max() | 1
        clusters = np.diff(data.blocks).max() | 1
        return loop.Work(
            theta=empty(k, size),
            step=empty(k, size),
            velocity=empty(k, size),
            mean=empty(k, size),
            labels=empty(self.problem.n_rows),
            state=empty(1),
            jitter=empty(1),
            eta=empty(k, rows),
            log_shape=empty(k, n_shapes),
            log_alpha=empty(k, clusters),
            terms=empty(densities.SHAPE_SLOPE + n_shapes + bool(len(data.marks)), k, rows),
            resp=empty(k, rows),
            moments=empty(2, k + 1, clusters),
            scratch=empty(4, k),
            tables=empty(*TABLES),
            system=empty(k, p + 1, p + PADDING),
            kept=empty(k * self._keeps_gram, p + 1, p + PADDING),
            is_stale=np.zeros(1, bool),
            weight_system=empty(k + 1, q + 1, q + PADDING),
            totals=empty(k, 3 + 2 * n_shapes),
            tied=empty(k, max(data.ties.max() + 1, TIED)),
            gain=empty(k),
            loglike=empty(PARTS * math.ceil((len(data.bounds) - 1) / PARTS)),
        )

    @cached_property
    def _steps(self) -> loop.Steps:
        data, work, mixing = self._data, self._new_work(1), self.problem.mixing.name
        three, two, address = work.eta, work.labels, lanes.address  # arrays with so many axes
        where, start = (data, work, 0, 0, 0, 0), (three, three, data.bounds)
        density: object = self._by_numpy
        if form := self.coordinates.form:
            function = densities.over_rows(form.row, data.n_shapes, len(data.marks) > 0)
            density = address(function, data.y, data.y, three, three, work.terms)
        return loop.Steps(
            predict=address(loop.predict, *where),
            density=density,
            sweep=address(sweeps.BY_MIXING[mixing], *start, two, two, three, work.moments, three),
            weigh=0 if self.problem.weights is None else address(loop.weigh, *where),
            gather=address(loop.gather, *where),
            tally=address(loop.tally, *where),
            solve=self._solver(work),
            m_step=address(loop.m_step, data, work, 0.0, 0.0, False),
            loglike=address(ranking.BY_MIXING[mixing], *start, three, three, three, two),
        )

    def _solver(self, work: loop.Work) -> int:
        return lanes.address(loop.solve, self._data, work, 0.0)

    def _as_needed(self, run: Callable[..., None]) -> Callable[..., None]:
        return run if self.is_compiled else run.py_func  # type: ignore[attr-defined]

    def _loop(self, work: loop.Work) -> Callable[..., None]:
        """MCEM in this room, as a function of the schedule and of the turns to take."""
        return partial(self._as_needed(loop.run), self._data, work, self._steps)

    @property
    def _row_work(self) -> int:
        return _ROW_WORK * (1 if self.is_compiled else _NUMPY_SLOWNESS)

    def _in_stages(
        self, work: loop.Work, run: Callable[..., None], iterations: int, *rest: float
    ) -> None:
        """Run a schedule a few turns at a time, since compiled code is deaf to Ctrl-C."""
        k, rows = work.eta.shape[:2]
        columns = self.coordinates.n_coef**2 + len(self.problem.w) ** 2
        step = max(int(_UNBROKEN / (k * rows * (self._row_work + columns))), 1)
        turns = (iterations + 1) * (len(self._data.blocks) - 1)
        for begin in range(0, turns, step):
            checkpoint()
            run(iterations, *rest, begin, min(begin + step, turns))

    @cached_property
    def _by_block(self) -> dict[int, Components]:
        firsts = self._data.bounds[self._data.blocks]
        return {a: self.problem.components.take(np.arange(a, b)) for a, b in pairwise(firsts)}

    def _by_numpy(self, rows: Array, _: Array, eta: Array, log_shape: Array, out: Array) -> None:
        """What a function of `densities` does, through a family's own methods."""
        components = self._by_block[int(rows[0])]
        n, unit = len(rows), self.coordinates.unit
        eta = unit * np.array(eta[:, :n].transpose(2, 0, 1), float, order="C")
        log_shape = np.array(log_shape.transpose(2, 0, 1), float)
        params = replace(self.pooled, coef=eta, shape=log_shape)
        logh = components.logh(params, eta)
        in_eta, *in_shape = components.row_derivatives(params, np.ones(eta.shape), eta)
        curvature = components.curvature(params, eta) * unit**2
        kind = components.repeated
        level = kind.constant - kind.jacobian + np.log(unit)  # keeps the logs near 0
        for at, term in enumerate([logh + level, in_eta * unit, curvature, *in_shape]):
            out[at, :, :n] = np.clip(term, -1e30, 1e30).transpose(1, 2, 0)

    @cached_property
    def _constant(self) -> float:
        """What the loop's log-likelihood drops, summed over the rows: found at the pooled fit."""
        problem, data, coordinates = self.problem, self._data, self.coordinates
        if (form := coordinates.form) is None:
            left_out = problem.components.repeated.jacobian - np.log(coordinates.unit)
            return float(problem.weighted_rows(left_out).sum())
        kind, theta = problem.components.repeated, coordinates.pooled_theta[-1]
        n, n_shapes = problem.n_rows, coordinates.n_shapes
        eta, log_shape = lanes.empty(1, n), lanes.empty(1, n_shapes)
        out = lanes.empty(densities.SHAPE_SLOPE + n_shapes, 1, n)
        index = theta[: coordinates.n_coef] @ kind.x + data.offset
        eta[0] = (form.mean_power * np.log(index) if form.mean_power else index)[:, None]
        log_shape[0] = theta[coordinates.shapes, None]
        arguments = data.y, data.extra, eta, log_shape, out
        lanes.call(
            lanes.address(densities.over_rows(form.row, n_shapes, False), *arguments), arguments
        )
        left_out = problem.logh(self.pooled)[-1] + kind.constant - out[densities.LOGH, 0, :, 0]
        return float(problem.weighted_rows(left_out)[kind.usable].sum())
