"""An E-step to first order, for where there are more parameters than a cluster has open labels.

Clusters are independent, so one E-step can move a log density in each of them at once. The number
of E-steps then follows the size of a cluster, and not the width of the design.
"""

from dataclasses import dataclass

import numpy as np

from lmmformula._arrays import Array
from lmmformula._runner import Runner, checkpoint
from lmmformula.likelihood.mixing.base import EStep
from lmmformula.likelihood.mixing.common import Clusters, Posterior

_STEP = 2e-7  # in a log; rounding and curvature then both leave about seven digits
_RULED_OUT = 1e-10  # a responsibility; its label then moves no other
_MOST_CELLS = 25_000_000
_N_TASKS = 4
_GAIN = 1.3  # the factor by which it must save E-steps


def _moved(
    step: EStep, logh: Array, log_alpha: Array, moves: list[tuple[Array, Array | None]]
) -> list[Posterior]:
    """Return the E-step's posterior after each of `moves`, for forward differences.

    A move (k, at) raises the log densities of the components k in the rows `at` by a small step. If
    `at` is None, it raises the log alpha of component k.
    """
    found = []
    for k, at in moves:
        checkpoint()
        densities = logh.copy()
        alphas = log_alpha.copy()
        if at is None:
            alphas[k] += _STEP
        else:
            densities[k, at] += _STEP
        found.append(step(densities, alphas))
    return found


@dataclass(frozen=True, kw_only=True)
class Tangent:
    """An E-step whose responsibilities and scores are linear about one point.

    A label is open if it is neither ruled out nor its row's likeliest. The derivatives come from
    moves, of which the r-th raises the r-th open label of every cluster at once.
    """

    clusters: Clusters
    logh: Array
    log_alpha: Array
    here: Posterior
    labels: tuple[Array, Array, Array]  # the component, the row and the move of each open one
    in_resp: Array  # (moves, then log alphas) x components x rows
    in_score: Array  # likewise x clusters
    exact: bool
    random: bool

    @classmethod
    def if_quicker(
        cls,
        step: EStep,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        n_params: int,
        runner: Runner,
    ) -> EStep:
        """Return `step` linearised about `logh` and `log_alpha` if that is quicker, or else `step`.

        The saving is judged against the `n_params` E-steps that differences of the score would
        take.
        """
        level = logh - logh.max(axis=0)
        here = step(level, log_alpha)
        is_open = here.resp > _RULED_OUT
        is_open[here.resp.argmax(axis=0), np.arange(logh.shape[1])] = False
        at, k = np.nonzero(is_open.T)
        rank = np.arange(len(at)) - np.searchsorted(at, clusters.bounds[clusters.of_row[at]])
        moves = [
            (k[rank == t], at[rank == t]) for t in range(min(rank.max(initial=-1) + 1, n_params))
        ]
        moves += [(np.array(component), None) for component in range(len(logh))]
        if _GAIN * len(moves) > n_params or len(moves) * logh.size > _MOST_CELLS:
            return step
        size = -(-len(moves) // _N_TASKS)
        tasks = [(step, level, log_alpha, moves[t : t + size]) for t in range(0, len(moves), size)]
        found = [there for part in runner.map(_moved, tasks) for there in part]
        return cls(
            clusters=clusters,
            logh=logh,
            log_alpha=log_alpha,
            here=here,
            labels=(k, at, rank),
            in_resp=np.array([(there.resp - here.resp) / _STEP for there in found]),
            in_score=np.array([(there.score - here.score) / _STEP for there in found]),
            exact=step.exact,
            random=step.random,
        )

    def __call__(self, logh: Array, log_alpha: Array) -> Posterior:
        """Return the posterior at `logh` and `log_alpha`, to first order about the stored point.

        Only the responsibilities and the scores change; the log-likelihoods do not.
        """
        (k, at, rank) = self.labels
        here = self.here
        clusters = self.clusters
        likeliest = here.resp.argmax(axis=0)[at]
        rise = logh[k, at] - self.logh[k, at] - (logh[likeliest, at] - self.logh[likeliest, at])
        moves = np.zeros((len(self.in_resp), len(clusters.sizes)))
        moves[rank, clusters.of_row[at]] = rise
        moves[-len(logh) :] = (log_alpha - self.log_alpha)[:, clusters.pattern]
        by_row = np.repeat(moves, clusters.sizes, axis=1)
        return here._replace(
            resp=here.resp + np.einsum("tkn,tn->kn", self.in_resp, by_row),
            score=here.score + np.einsum("tki,ti->ki", self.in_score, moves),
        )
