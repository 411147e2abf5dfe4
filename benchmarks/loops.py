"""Whether a random intercept needs its own loop of MCEM, or the loop for slopes would serve.

Only the loop differs. Both ways rank their starts by the intercept's scan, finish on its integral,
and have the same settings.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from unittest import mock

import numpy as np
from cases import available
from workers import SERIAL, each

from lmmformula import LatentMixture
from lmmformula.estimation.search.chains import Chains
from lmmformula.estimation.search.with_effects.mcem import InterceptMCEM, SlopesMCEM
from lmmformula.estimation.search.workspace import Schedule

SEEDS = 4
COMPONENTS = (2, 3, 4, 7)
# How many of each file's groups are drawn, to keep the fits short. None takes them all.
GROUPS = {"Sacramento": None, "PSID": 150, "Tokyo": 200, "cigarettes": 24, "seizures": None}


class BySlopesLoop(InterceptMCEM):
    """Monte Carlo EM for a shared intercept, whose iterations treat it as a slope on ones."""

    @cached_property
    def _as_slope(self) -> SlopesMCEM:
        """The same model, with the spread as the one entry of a factor and a multiplier of 1."""
        effects = replace(self.problem.effects, has_factor=True)
        group = np.column_stack([np.exp(self.pooled.group), 0 * self.pooled.group])
        return SlopesMCEM(
            problem=replace(self.problem, effects=effects), pooled=replace(self.pooled, group=group)
        )

    def chains(self, n_components: int, rng: np.random.Generator) -> Chains:
        """Return the intercept's chains, with their iterations handed to the slopes' loop."""
        intercept = super().chains(n_components, rng)
        slope = self._as_slope.chains(n_components, rng)
        own = intercept.work
        other = slope.work
        at = self.coordinates.groups.start

        def run(schedule: Schedule) -> None:
            if schedule.iterations:
                other.theta[:] = np.insert(own.theta, at + 1, 0, axis=1)
                other.theta[:, at] = np.exp(own.theta[:, at])
                other.jitter[:] = own.jitter
                other.totals[:] = other.tied[:] = other.gain[:] = 0
                slope.run(schedule)
                own.theta[:] = np.delete(other.theta, at + 1, axis=1)
                log_spread = np.log(np.abs(other.theta[:, at]) + 1e-12)
                own.theta[:, at] = log_spread + other.theta[:, at + 1]
                own.totals[:] = other.totals
                own.tied[:] = other.tied
                own.gain[:] = other.gain
            intercept.run(Schedule())  # with no iterations, it only ranks

        return replace(intercept, run=run)


LOOPS = {"own": InterceptMCEM, "slopes'": BySlopesLoop}


def _model(folder: Path, name: str, k: int) -> LatentMixture:
    case, data = available(folder)[name]
    if count := GROUPS[name]:
        kept = np.random.default_rng(0).choice(data[case.groups].unique(), count, replace=False)
        data = data[data[case.groups].isin(kept)]
    return case.latent(data, n_components=k, random_intercept=True)


def _timed_fit(model: LatentMixture, loop: str, seed: int) -> tuple[float, float]:
    """Return the log-likelihood at which the fit by this loop ends, and its CPU seconds."""
    with mock.patch("lmmformula.estimation.search.rounds.mcem_for", return_value=LOOPS[loop]):
        start = time.process_time()
        return model.fit(rng=seed, **SERIAL).llf, time.process_time() - start


def row_of(name: str, k: int, ends: dict[str, list[tuple[float, float]]]) -> dict:
    """Return a row of the table, from each loop's log-likelihood and seconds for every seed."""
    llfs = {loop: np.array(found)[:, 0] for loop, found in ends.items()}
    seconds = {loop: np.median(np.array(found)[:, 1]) for loop, found in ends.items()}
    difference = round(llfs["slopes'"].mean() - llfs["own"].mean(), 1) + 0.0
    return {
        "data": name,
        "K": k,
        **{f"{loop} loop": f"{llf.min():.1f} to {llf.max():.1f}" for loop, llf in llfs.items()},
        "difference of means": f"{difference:.1f}",
        **{f"seconds, {loop}": f"{median:.1f}" for loop, median in seconds.items()},
    }


def comparison(folder: Path) -> Iterator[dict]:
    for name in [name for name in GROUPS if name in available(folder)]:
        for k in COMPONENTS:
            model = _model(folder, name, k)
            ends = {loop: each(partial(_timed_fit, model, loop), range(SEEDS)) for loop in LOOPS}
            yield row_of(name, k, ends)
