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
    """Return the limits of alpha, as ways of mixing, at which this problem's maximum may lie.

    There are none with one component, under a prior, or if the weights' design has no intercept or
    its equivalent, since alpha's total cannot then move freely.
    """
    is_free = problem.level is not None and problem.prior is None and n_components > 1
    return problem.mixing.limits if is_free else ()


def _with_total(
    problem: Problem, params: Params, log_total: float, typical: Callable[[Array], float]
) -> Params:
    """Return `params` with the same mean weights, and alpha rescaled to a given total.

    `typical` sums up the log totals of the covariate patterns, as their median does, and its value
    becomes `log_total`.
    """
    assert problem.level is not None
    centred = params.gamma - params.gamma.mean(axis=0)
    shift = log_total - typical(softmax(centred @ problem.w)[1])
    return replace(params, gamma=centred + shift * problem.level)


def inside(problem: Problem, params: Params, limit: Mixing) -> Params:
    """Return a start for the Dirichlet beside `params`, which were fitted at this `limit`.

    The mean weights are kept, and alpha's median total is moderate: 0.1 beside zero, and 30 beside
    infinity.
    """
    assert limit.boundary is not None
    return _with_total(problem, params, np.log(_NEAR[limit.boundary]), np.median)


def stand_in(problem: Problem, params: Params, limit: Mixing) -> Params:
    """Return finite Dirichlet parameters that stand for `params`, fitted at this `limit`.

    The mean weights are kept, and every total of alpha is below 1e-12 or above 1e12.
    """
    sign, worst = (-1, np.max) if limit.boundary == "zero" else (1, np.min)
    return _with_total(problem, params, sign * np.log(_FAR), worst)
