"""Parameters at and beside the limits of alpha."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.mixing import Mixing
from lmmformula.likelihood.mixing.common import softmax
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem

_NEAR = {"zero": 0.1, "infinity": 30.0}  # totals of alpha from which a climb can go either way
_FAR = 1e12


def reachable(problem: Problem, n_components: int) -> tuple[Mixing, ...]:
    """Without an intercept, or its equivalent, alpha's total cannot move to a limit.

    A prior keeps it from both.
    """
    is_free = problem.level is not None and problem.prior is None and n_components > 1
    return problem.mixing.limits if is_free else ()


def _with_total(
    problem: Problem, params: Params, log_total: float, typical: Callable[[Array], float]
) -> Params:
    """The same mean weights, with the clusters' `typical` log total moved to `log_total`."""
    assert problem.level is not None
    centred = params.gamma - params.gamma.mean(axis=0)
    shift = log_total - typical(softmax(centred @ problem.w)[1])
    return replace(params, gamma=centred + shift * problem.level)


def inside(problem: Problem, params: Params, limit: Mixing) -> Params:
    """A starting point in the interior, beside a fit at a limit of alpha."""
    assert limit.boundary is not None
    return _with_total(problem, params, np.log(_NEAR[limit.boundary]), np.median)


def stand_in(problem: Problem, params: Params, limit: Mixing) -> Params:
    """Finite parameters that stand for a limit: every total of alpha below 1e-12 or above 1e12."""
    sign, worst = (-1, np.max) if limit.boundary == "zero" else (1, np.min)
    return _with_total(problem, params, sign * np.log(_FAR), worst)
