"""The search for the mode of the random effects' posterior, in many problems at once.

A problem is one cluster, with one way to label its rows. Its effects u are standard normal.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array


class Expansion(NamedTuple):
    """The log posterior of u to second order, about one point for each of some problems."""

    value: Array  # problems; up to a constant
    gradient: Array  # columns x problems
    information: Array  # of the rows alone, without the prior: problems x columns x columns


def newton_step(gradient: Array, information: Array) -> tuple[Array, Array]:
    """Return each problem's Newton step, and the posterior precision I + `information` behind it.

    `gradient` and the step are columns x problems. The matrices are problems x columns x columns.
    """
    identity = np.eye(len(gradient))
    precision = information * (1 + 1e-12 * identity) + identity  # never singular by rounding
    return np.linalg.solve(precision, gradient.T[..., None])[..., 0].T, precision


def find_modes(
    expand: Callable[[Array, Array], Expansion],
    start: Array,
    *,
    iterations: int,
    tolerance: float,
    longest: float = np.inf,
) -> tuple[Array, Array]:
    """Climb from `start` to a mode of each problem's posterior, by damped Fisher scoring.

    ``expand(u, which)`` describes the problems numbered `which` at the points u. A step is no
    longer than `longest`, and is cut to a third whenever it fails to gain. A problem is done once
    its squared distance from the mode, in posterior standard deviations, is below `tolerance`.

    Returns the modes, columns x problems, and the precision matrix at each.
    """
    q, n = start.shape
    u = start.copy()
    best = np.full(n, -np.inf)
    step = np.zeros((q, n))
    damping = np.ones(n)
    precision = np.tile(np.eye(q), (n, 1, 1))
    live = np.arange(n)
    for _ in range(iterations):
        tried = u[:, live] + damping[live] * step[:, live]
        value, gradient, information = expand(tried, live)
        is_sound = np.isfinite(gradient.sum(axis=0) + information.sum(axis=(1, 2)))
        rose = (value > best[live]) & is_sound
        at = live[rose]
        u[:, at] = tried[:, rose]
        best[at] = value[rose]
        step[:, at], precision[at] = newton_step(gradient[:, rose], information[rose])
        damping[live] /= 3
        damping[at] = np.minimum(longest / (np.linalg.norm(step[:, at], axis=0) + 1e-300), 1.0)
        distance = np.einsum("an,nab,bn->n", step[:, live], precision[live], step[:, live])
        live = live[distance * damping[live] > tolerance]
        if not len(live):
            break
    return u + damping * step, precision
