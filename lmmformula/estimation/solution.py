"""What a fit at one K leaves behind."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lmmformula._arrays import Array
from lmmformula._random import stream
from lmmformula.estimation.problem import Problem
from lmmformula.estimation.starts import Start
from lmmformula.mixing import Mixing
from lmmformula.parameters import Params

_TRACE = ("iteration", "stage", "llf")


@dataclass(frozen=True, kw_only=True)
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
    params = chosen.params.reorder(problem.components.order(chosen.params))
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
    return Solution(
        params=params,
        mixing=problem.mixing,
        llf=llf,
        llf_mcse=mcse,
        resp=posterior.resp,
        converged=converged,
        starts=table,
        history=history,
    )
