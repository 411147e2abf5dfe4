"""The linear algebra of the loop's M-step, on lanes.

A system is the lower triangle of a Gram matrix, with the score in the row beneath it. A design is
columns x rows, and holds no lanes.
"""

from typing import NamedTuple

from lmmformula.estimation.search.lanes import Lanes, advance, helper, maximum, sqrt, uniform

PADDING = 3  # rows of zeros under a design, since `add_system` takes four at a time
UNIFORM_WIDTH = 3.46  # of a uniform draw with a variance of 1


class WeightedRows(NamedTuple):
    """Some consecutive rows of a design, each with its score and curvature in its predictor."""

    score: Lanes  # these rows
    curvature: Lanes  # these rows
    x: Lanes  # columns x all the rows, without lanes
    first: int  # the place in x of the first of these rows
    n: int


class StepControl(NamedTuple):
    """How a Newton step is damped, disturbed and cut short."""

    ridge: Lanes  # added to the Gram matrix's diagonal
    noise: Lanes  # the standard errors of a random step, in every direction
    state: Lanes  # of the random streams
    limit: float  # on the length of the whole step


@helper
def combine(coef: Lanes, start: int, x: Lanes, begin: int, end: int, row: int) -> Lanes:
    """Return the sum of coef[start + a] * x[a, row] over the columns a from `begin` up to `end`."""
    value = 0.0
    for a in range(begin, end):
        value += coef[start + a] * x[a, row]
    return value


@helper
def _add_four(out: Lanes, b: int, stop: int, s0: Lanes, s1: Lanes, s2: Lanes, s3: Lanes) -> None:
    """Add s0, ..., s3 to out[b], ..., out[b + 3], leaving out the places from `stop` on."""
    out[b] += s0
    if b + 1 < stop:
        out[b + 1] += s1
    if b + 2 < stop:
        out[b + 2] += s2
    if b + 3 < stop:
        out[b + 3] += s3


@helper
def add_system(rows: WeightedRows, begin: int, end: int, out: Lanes, score_alone: bool) -> None:
    """Add X' diag(curvature) X to the lower triangle of `out`, and X' score to its last row.

    X is the columns `begin` up to `end` of the design in `rows`. With `score_alone`, the Gram
    matrix is skipped. Two rows of the system by four columns are summed at once, which keeps the
    processor's multipliers busy.
    """
    score, curvature, x, first, n = rows
    for a in range(end if score_alone else begin, end + 1, 2):
        for b in range(begin, a + 2 if a + 2 < end else end, 4):
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = 0.0 * score[0]
            is_score = a + 1 >= end
            for j in range(n):
                at = first + j
                upper = curvature[j] * x[a, at]
                lower = score[j] if is_score else curvature[j] * x[a + 1, at]
                s0 += upper * x[b, at]
                s1 += upper * x[b + 1, at]
                s2 += upper * x[b + 2, at]
                s3 += upper * x[b + 3, at]
                t0 += lower * x[b, at]
                t1 += lower * x[b + 1, at]
                t2 += lower * x[b + 2, at]
                t3 += lower * x[b + 3, at]
            if a < end:
                _add_four(out[a], b, end, s0, s1, s2, s3)
            _add_four(out[len(out) - 1 if is_score else a + 1], b, end, t0, t1, t2, t3)


@helper
def add_levels(rows: WeightedRows, levels: Lanes, begin: int, end: int, out: Lanes) -> None:
    """Add a factor's indicator columns to the Gram matrix and the score row of the system `out`.

    They are the columns before `begin` of the design in `rows`, of which row j has only the column
    levels[j]. The sums include the cross-products with the dense columns `begin` up to `end`.
    """
    score, curvature, x, first, n = rows
    for j in range(n):
        level = levels[first + j]
        value = x[level, first + j]
        weight = curvature[j] * value
        out[level, level] += weight * value
        out[len(out) - 1, level] += score[j] * value
        for a in range(begin, end):
            out[a, level] += weight * x[a, first + j]


@helper
def newton_step(system: Lanes, first: int, last: int, n_levels: int, control: StepControl) -> None:
    """Overwrite the score in the last row of `system` by Newton's step, by Cholesky's method.

    Only the parameters from `first` up to `last` are solved for, and the block of the first
    `n_levels` is diagonal. `control` gives a ridge, a random disturbance and a limit on the step's
    length. The Gram matrix is overwritten by its factor.
    """
    ridge, noise, state, limit = control
    step = system[len(system) - 1]
    for a in range(first, last):
        for b in range(a if a < n_levels else first, a + 1):
            rest = system[a, b]
            for t in range(b if b < n_levels else first, b):
                rest -= system[a, t] * system[b, t]
            if b < a:
                system[a, b] = rest * system[b, b]
            else:  # the diagonal is kept inverted
                system[a, a] = 1.0 / sqrt(maximum(rest, 1e-5 * system[a, a]) + ridge)
        for t in range(a if a < n_levels else first, a):
            step[a] -= system[a, t] * step[t]
        step[a] *= system[a, a]
    length = 0.0
    for a in range(last - 1, first - 1, -1):
        state[0] = advance(state[0])
        step[a] += noise * UNIFORM_WIDTH * (uniform(state[0]) - 0.5)
        for t in range(n_levels if a < n_levels else a + 1, last):
            step[a] -= system[t, a] * step[t]
        step[a] *= system[a, a]
        length += step[a] * step[a]
    shrink = 1.0 / maximum(sqrt(length) / limit, 1.0)
    for a in range(first, last):
        step[a] *= shrink
