"""What a fit at one K leaves behind."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lmmformula._arrays import Array
from lmmformula.estimation.layout import Params
from lmmformula.estimation.parallel import stream
from lmmformula.estimation.problem import Problem
from lmmformula.estimation.starts import Start
from lmmformula.posterior.plan import Mixing

_TRACE = ("iteration", "stage", "llf")


@dataclass(frozen=True)
class Solution:
    """Standardised parameters, in their final order, and the E-step at them."""

    params: Params
    mixing: Mixing  # not the problem's own where the maximum lies at a limit of alpha
    llf: float
    llf_mcse: float
    resp: Array
    converged: bool
    starts: dict[str, list[Any]]
    history: dict[str, list[Any]]


def conclude(problem: Problem, chosen: Start, starts: list[Start], seed: int) -> Solution:
    """Order the components, and measure the likelihood afresh, free of the climb's optimism."""
    order = np.argsort(chosen.params.coef @ problem.x[: problem.n_own].mean(axis=1), kind="stable")
    params = chosen.params.reorder(order)
    posterior, mcse = problem.measure(params, stream(seed, "measure"))
    llf = problem.loglike(posterior)
    table: dict[str, list[Any]] = {
        "kind": [s.kind for s in starts],
        "llf": [
            llf if s is chosen else np.nan if s.status == "collapsed" else s.llf for s in starts
        ],
        "iterations": [s.iterations for s in starts],
        "status": ["chosen" if s is chosen else s.status for s in starts],
    }
    history = {key: [step[at] for step in chosen.trace] for at, key in enumerate(_TRACE)}
    converged = chosen.status == "converged"
    return Solution(params, problem.mixing, llf, mcse, posterior.resp, converged, table, history)
