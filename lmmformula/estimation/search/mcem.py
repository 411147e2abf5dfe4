"""Monte Carlo EM for one problem: its data, room and kernels, made ready for `loop`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from lmmformula._arrays import Array
from lmmformula._runner import checkpoint
from lmmformula.estimation.search import densities, lanes, loop, ranking, sweeps
from lmmformula.estimation.search.chains import PARTS, Chains
from lmmformula.estimation.search.coordinates import Coordinates, side_by_side
from lmmformula.estimation.search.lanes import WIDTH, Record, address
from lmmformula.estimation.search.levels import FactorBasis
from lmmformula.estimation.search.ranking import EXACT_ROWS, TABLES
from lmmformula.estimation.search.settings import (
    CLOSED_FORM,
    SETTINGS,
    THROUGH_NUMPY,
    Settings,
    without_noise,
)
from lmmformula.estimation.search.systems import PADDING
from lmmformula.estimation.search.workspace import LOGH, SHAPE_SCORE, Chunk, Data, Schedule, Work
from lmmformula.likelihood.components.regression import TIED
from lmmformula.likelihood.components.stack import Components
from lmmformula.likelihood.mixing.common import Clusters, softmax
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem

_CHUNK = 96  # rows whose arrays stay near the processor
_NUMPY_CHUNK = 512  # rows that repay the overhead of a call to NumPy
_UNBROKEN = 2e8  # products of lanes from one look for Ctrl-C to the next: about a tenth of a second
_WIDE = 20  # dense columns, from which the Gram matrix is most of an iteration's work
_ROW_WORK = 100  # such products for a row of a component, beside its cross-products
_NUMPY_SLOWNESS = 30  # the factor on that for a family without a compiled form


def _single(values: Array, padded: bool = False) -> Array:
    """Return `values` as C-contiguous float32; if `padded`, with `PADDING` rows of zeros below."""
    if padded:
        values = np.concatenate(
            [values, np.zeros((*values.shape[:-2], PADDING, values.shape[-1]))], axis=-2
        )
    return np.array(values, np.float32, order="C")


@dataclass(frozen=True, kw_only=True)
class MCEM:
    """Monte Carlo EM for one problem without random effects: the data and kernels of its loop.

    All the searches of the problem share it, and each gets its own `chains`.
    """

    problem: Problem
    pooled: Params  # one component of each kind, fitted to all the rows

    @cached_property
    def coordinates(self) -> Coordinates:
        """The map between the problem's parameters and the rescaled ones that the loop uses."""
        return Coordinates(problem=self.problem, pooled=self.pooled)

    @property
    def is_compiled(self) -> bool:
        """Whether the family has a compiled row function, so that the loop needs no Python."""
        return self.coordinates.form is not None

    @property
    def settings(self) -> Settings:
        """The search's tuning numbers for this mixing, or those for an uncompiled family."""
        if self.problem.mixing.logit:
            return CLOSED_FORM if self.is_compiled else without_noise(THROUGH_NUMPY)
        return SETTINGS if self.is_compiled else THROUGH_NUMPY

    @property
    def ranks_exactly(self) -> bool:
        """Whether the log-likelihood by which starts are ranked is exact, but for rounding."""
        return self.problem.mixing.logit or self.problem.clusters.sizes.max() <= EXACT_ROWS

    def is_at_zero(self, theta: Array) -> bool:
        """Return whether the fit `theta` has so small an alpha that no cluster should mix
        components.
        """
        log_total = softmax(self.problem.log_alpha(self.coordinates.to_params(theta)))[1]
        clusters = self.problem.clusters
        return bool(np.exp(log_total[clusters.pattern]) @ np.log(clusters.sizes) < 0.5)

    def compile(self) -> None:
        """Compile the kernels and fill the shared caches now, so that no thread need do it."""
        _ = self._runner(self._new_work(1)), self._constant, self.coordinates.misfit

    def __getstate__(self) -> dict[str, object]:
        """Return only the problem and the pooled fit to pickle, as addresses suit one process."""
        return {"problem": self.problem, "pooled": self.pooled}

    def chains(self, n_components: int, rng: np.random.Generator) -> Chains:
        """Return a runner of MCEM for so many components, with new room and seeded from `rng`."""
        work = self._new_work(n_components)
        work.state[:] = rng.integers(1, 2**32, WIDTH, np.uint32).view(np.float32)
        return Chains(
            coordinates=self.coordinates,
            basis=self._basis,
            work=work,
            run=self._runner(work),
            weights=None if self.problem.weights is None else self._data.weights,
            constant=self._constant,
        )

    # What the loop is given.

    @cached_property
    def _basis(self) -> FactorBasis:
        """The change of the design's basis that makes a factor with many levels cheap."""
        return FactorBasis.of(self.problem.components)

    @cached_property
    def _marks(self) -> Array:
        """Whether a point mass (row 0) or the regressions (row 1) cannot have made each data row.

        It has no rows without a point mass, or without a compiled family.
        """
        components = self.problem.components
        if not (self.is_compiled and components.n_masses):
            return np.empty((0, self.problem.n_rows))
        return ~components.usable(2)

    @cached_property
    def _clusters(self) -> Clusters:
        """The clusters that the loop sees: the problem's, cut into small pieces if rows are
        independent.
        """
        clusters = self.problem.clusters
        if not self.problem.mixing.rows_independent or self.problem.effects:
            return clusters
        size = np.clip(self.problem.n_rows // PARTS, 1, _CHUNK)
        firsts = np.flatnonzero(clusters.place % size == 0)
        bounds = np.append(firsts, self.problem.n_rows)
        return Clusters(bounds=bounds, pattern=clusters.pattern[clusters.of_row[firsts]])

    def _chunk(self, first: int, last: int) -> Chunk:
        """Return the record of the loop's clusters `first` up to `last`, with their response."""
        coordinates = self.coordinates
        bounds = self._clusters.bounds[first : last + 1]
        rows = slice(bounds[0], bounds[-1])
        y = extra = np.empty(0)  # a family without a compiled form has its own response
        if form := coordinates.form:
            y = (coordinates.working if coordinates.is_rescaled else form.y)[rows]
            extra = form.extra[rows] / coordinates.unit
        return Chunk(
            cluster=first,
            n_clusters=last - first,
            row=bounds[0],
            n_rows=bounds[-1] - bounds[0],
            bounds=bounds - bounds[0],
            y=_single(y),
            extra=_single(extra),
        )

    @cached_property
    def _data(self) -> Data:
        """The problem's data in single precision and in the loop's coordinates, cut into chunks."""
        problem = self.problem
        coordinates = self.coordinates
        form = coordinates.form
        unit = coordinates.unit
        kinds = problem.components.kinds
        kind = problem.components.repeated
        bounds = self._clusters.bounds
        chunk_of = bounds[:-1] // (_CHUNK if form else _NUMPY_CHUNK)
        edges = np.append(np.flatnonzero(np.diff(chunk_of, prepend=-1)), len(chunk_of))
        # A rescaled response has had the offset taken from it.
        offset = np.zeros(problem.n_rows)
        if kind.offset is not None and not coordinates.is_rescaled:
            offset = kind.offset / unit
        power = kind.distribution.spread_power if problem.components.is_one_family else 0
        spread = max(each.spread for each in kinds)
        return Data(
            chunks=tuple(self._chunk(first, last) for first, last in pairwise(edges)),
            x=_single(np.array([self._basis.design @ kind.x for kind in kinds]), padded=True),
            offset=_single(offset),
            w=_single(problem.w[:, self._clusters.pattern], padded=True),
            weights=_single(problem.row_weights[bounds[:-1]]),
            counts=_single(kind.counted(np.ones(problem.n_rows))),
            ties=np.ascontiguousarray(kind.ties),
            levels=self._basis.levels,
            n_levels=self._basis.n_levels,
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
        """Return the weak prior's precision (row 0) and centre (row 1) in the loop's coordinates.

        The columns are one component's parameters. Without a prior, all are 0.
        """
        coordinates = self.coordinates
        prior = self.problem.prior
        if prior is None:
            return _single(np.zeros((2, coordinates.size)))
        precision = side_by_side(prior.precision)[-1] * coordinates.factor**2
        centre = self._basis.to_loop(coordinates.to_theta(prior.centre)[-1])
        return _single(np.array([precision, centre]))

    @property
    def _keeps_gram(self) -> bool:
        """Whether the loop reuses Gram matrices between iterations, as pays for a wide design."""
        is_wide = self.coordinates.n_own - self._basis.n_levels >= _WIDE
        return (
            is_wide and len(self.problem.components.regressions) == 1 and not self.problem.effects
        )

    def _new_work(self, k: int) -> Work:
        """Return a new `Work` of zeros, with room for sixteen starts of k components."""
        data = self._data
        coordinates = self.coordinates
        empty = lanes.empty
        size = coordinates.size
        p = coordinates.n_coef
        n_shapes = coordinates.n_shapes
        q = len(self.problem.w)
        # An odd length keeps the components' rows from competing for the same lines of the cache.
        rows = max(chunk.n_rows for chunk in data.chunks) | 1
        clusters = max(chunk.n_clusters for chunk in data.chunks) | 1
        return Work(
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
            terms=empty(SHAPE_SCORE + n_shapes + bool(len(data.marks)), k, rows),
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
            loglike=empty(PARTS * math.ceil(len(data.weights) / PARTS)),
        )

    @cached_property
    def _kernels(self) -> loop.Kernels:
        """The addresses of the kernels that every loop calls, compiled or read from the cache."""
        data = self._data
        work = self._new_work(1)
        chunk = data.chunks[0]
        density: object = self._by_numpy
        if form := self.coordinates.form:
            function = densities.over_rows(form.row, data.n_shapes, len(data.marks) > 0)
            density = address(function, work, chunk)
        return loop.Kernels(
            predict=address(loop.predict, data, work, chunk),
            density=density,
            weigh=0 if self.problem.weights is None else address(loop.weigh, data, work, chunk),
            gather=address(loop.gather, data, work, chunk),
            tally=address(loop.tally, data, work, chunk),
            m_step=address(loop.m_step, data, work, Schedule(), 0),
        )

    def _of_mixing(self, table: Mapping[str, Callable[..., None]]) -> int:
        """Return the address of the kernel that `table` lists under this problem's mixing."""
        return address(table[self.problem.mixing.name], self._new_work(1), self._data.chunks[0])

    @cached_property
    def _more_kernels(self) -> Record:
        """The addresses of the further kernels of the loop for a model without random effects."""
        return loop.PlainKernels(
            sweep=self._of_mixing(sweeps.BY_MIXING),
            solve=address(loop.solve, self._data, self._new_work(1), Schedule(), 0),
            loglike=self._of_mixing(ranking.BY_MIXING),
        )

    def _loop(self, work: Work) -> tuple[Callable[..., None], tuple[Record, ...]]:
        """Return the loop's function, and the records that it takes before the schedule."""
        return loop.run, (self._data, work, self._kernels, self._more_kernels)

    def _runner(self, work: Work) -> Callable[[Schedule], None]:
        """Return a function that runs a schedule of MCEM on the starts in `work`, in place.

        The loop is compiled, unless the family's density must be called in Python.
        """
        function, records = self._loop(work)
        target = address(function, *records, Schedule(), 0, 0) if self.is_compiled else function
        k, rows = work.eta.shape[:2]
        columns = self.coordinates.n_coef**2 + len(self.problem.w) ** 2
        stage = max(int(_UNBROKEN / (k * rows * (self._row_work + columns))), 1)

        def run(schedule: Schedule) -> None:
            """Run the loop a few chunks at a time, since compiled code is deaf to Ctrl-C."""
            turns = (schedule.iterations + 1) * len(self._data.chunks)
            for begin in range(0, turns, stage):
                checkpoint()
                lanes.call(target, (*records, schedule, begin, min(begin + stage, turns)))

        return run

    @property
    def _row_work(self) -> int:
        """About how many products of lanes one row of one component costs in one iteration."""
        return _ROW_WORK * (1 if self.is_compiled else _NUMPY_SLOWNESS)

    @cached_property
    def _by_chunk(self) -> dict[int, Components]:
        """The components restricted to each chunk's rows, keyed by the chunk's first row."""
        take = self.problem.components.take
        return {c.row: take(np.arange(c.row, c.row + c.n_rows)) for c in self._data.chunks}

    def _by_numpy(self, work: Work, chunk: Chunk) -> None:
        """Fill `work.terms` with a chunk's log densities and their derivatives, through NumPy.

        It stands in for a kernel of `densities`, and calls the family's own methods.
        """
        components = self._by_chunk[chunk.row]
        unit = self.coordinates.unit
        eta = unit * np.array(work.eta[:, : chunk.n_rows].transpose(2, 0, 1), float, order="C")
        log_shape = np.array(work.log_shape.transpose(2, 0, 1), float)
        params = replace(self.pooled, coef=eta, shape=log_shape)
        logh = components.logh(params, eta)
        in_eta, *in_shape = components.row_derivatives(params, np.ones(eta.shape), eta)
        curvature = components.curvature(params, eta) * unit**2
        kind = components.repeated
        level = kind.constant - kind.jacobian + np.log(unit)  # keeps the logs near 0
        for at, term in enumerate([logh + level, in_eta * unit, curvature, *in_shape]):
            work.terms[at, :, : chunk.n_rows] = np.clip(term, -1e30, 1e30).transpose(1, 2, 0)

    @cached_property
    def _constant(self) -> float:
        """The constant that the loop's log-likelihood leaves out, summed over the rows.

        For a compiled family it is the exact log density less the kernel's, at the pooled fit.
        """
        problem = self.problem
        coordinates = self.coordinates
        kind = problem.components.repeated
        if (form := coordinates.form) is None:
            return float(problem.weighted_rows(kind.jacobian - np.log(coordinates.unit)).sum())
        theta = coordinates.pooled_theta[-1]
        n_shapes = coordinates.n_shapes
        everything = self._chunk(0, len(self._clusters.sizes))
        work = replace(
            self._new_work(1),
            eta=lanes.empty(1, problem.n_rows),
            terms=lanes.empty(SHAPE_SCORE + n_shapes, 1, problem.n_rows),
        )
        eta = theta[: coordinates.n_coef] @ kind.x + self._data.offset
        work.eta[0] = (form.mean_power * np.log(eta) if form.mean_power else eta)[:, None]
        work.log_shape[0] = theta[coordinates.shapes, None]
        density = address(densities.over_rows(form.row, n_shapes, False), work, everything)
        lanes.call(density, (work, everything))
        left_out = problem.logh(self.pooled)[-1] + kind.constant - work.terms[LOGH, 0, :, 0]
        return float(problem.weighted_rows(left_out)[kind.usable].sum())
