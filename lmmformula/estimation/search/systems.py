"""The linear algebra of the loop's M-step, on lanes.

A system is the lower triangle of a Gram matrix, with the score in the row beneath it. A design is
columns x rows, and holds no lanes.
"""

from lmmformula.estimation.search.lanes import Lanes, advance, helper, maximum, sqrt, uniform

PADDING = 3  # rows of zeros under a design, since `add_system` takes four at a time
UNIFORM_WIDTH = 3.46  # of a uniform draw with a variance of 1


@helper
def combine(coef: Lanes, start: int, x: Lanes, begin: int, end: int, row: int) -> Lanes:
    """coef[start:] @ x[:, row], over the columns from `begin` up to `end`."""
    value = 0.0
    for a in range(begin, end):
        value += coef[start + a] * x[a, row]
    return value


@helper
def _add_four(out: Lanes, b: int, stop: int, s0: Lanes, s1: Lanes, s2: Lanes, s3: Lanes) -> None:
    out[b] += s0
    if b + 1 < stop:
        out[b + 1] += s1
    if b + 2 < stop:
        out[b + 2] += s2
    if b + 3 < stop:
        out[b + 3] += s3


@helper
def add_system(
    slope: Lanes,
    curvature: Lanes,
    x: Lanes,
    begin: int,
    end: int,
    first: int,
    n: int,
    out: Lanes,
    score_alone: bool = False,
) -> None:
    """Add n rows from `first` to the part of a system for the columns from `begin` up to `end`.

    Two rows of it by four columns are summed at once, which keeps the multipliers busy.
    """
    for a in range(end if score_alone else begin, end + 1, 2):
        for b in range(begin, a + 2 if a + 2 < end else end, 4):
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = 0.0 * slope[0]
            is_score = a + 1 >= end
            for j in range(n):
                at = first + j
                upper = curvature[j] * x[a, at]
                lower = slope[j] if is_score else curvature[j] * x[a + 1, at]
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
def add_levels(
    slope: Lanes,
    curvature: Lanes,
    x: Lanes,
    levels: Lanes,
    begin: int,
    end: int,
    first: int,
    n: int,
    out: Lanes,
) -> None:
    """The same for the columns before `begin`, of which a row has only that of its level."""
    for j in range(n):
        level = levels[first + j]
        value = x[level, first + j]
        weight = curvature[j] * value
        out[level, level] += weight * value
        out[len(out) - 1, level] += slope[j] * value
        for a in range(begin, end):
            out[a, level] += weight * x[a, first + j]


@helper
def newton_step(
    system: Lanes,
    first: int,
    last: int,
    ridge: Lanes,
    limit: float,
    noise: Lanes,
    state: Lanes,
    n_levels: int = 0,
) -> None:
    """Replace the score by the step in the parameters first..last, by Cholesky's method.

    To it is added a random step of `noise` standard errors in every direction. The block of the
    first `n_levels` parameters is diagonal.
    """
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
