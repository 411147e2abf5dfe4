"""The engine of MCEM for a problem with a random intercept."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from lmmformula.estimation.search import lanes, ranking
from lmmformula.estimation.search.loop import Work
from lmmformula.estimation.search.mcem import Engine
from lmmformula.estimation.search.settings import THROUGH_NUMPY, WITH_INTERCEPT, Settings
from lmmformula.estimation.search.with_effects import loop, scan


class EffectsEngine(Engine):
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
        own, p = self.coordinates.n_own, self.coordinates.n_coef
        k, clusters = work.log_alpha.shape[:2]
        is_shared = problem.effects.is_shared
        places = np.empty((k, p + 1), np.int64)
        places[:, :own] = np.arange(k * own).reshape(k, own)
        places[:, own:] = k * own + np.arange(p + 1 - own)
        places[:, p] += 0 if is_shared else np.arange(k)
        size = int(places.max()) + 1
        scans = np.array([settings.drawing_scan, settings.ranking_scan], np.float32)
        return scan.EffectsWork(
            is_shared=is_shared,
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
            sums=lanes.empty(len(problem.clusters.sizes), k, p + 2),
            lever=lanes.empty(size),
            joint=lanes.empty(size + 1, size),
        )

    def _solver(self, work: Work) -> int:
        return lanes.address(loop.solve, self._data, work, self._effects_work(work), 0.0)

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
