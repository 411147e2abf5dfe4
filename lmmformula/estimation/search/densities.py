"""The built-in families for the search: the mathematics of one row, and the loop around it.

Each row function takes the response y, one `extra` number that `forms` has prepared, the linear
predictor and two log shapes. All but the first two are lanes. It returns the log density, less a
constant of the row; its slope and its curvature in eta; and its slope in each log shape.
Below, m is the mean, and S(x) is the error of Stirling's formula for lgamma(x).
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import erfcx

from lmmformula._arrays import Array
from lmmformula.estimation.search.lanes import (
    Lanes,
    exp,
    helper,
    lanes,
    log,
    log1p,
    maximum,
    minimum,
    plain,
    where,
)

LOGH, SLOPE, CURVATURE, SHAPE_SLOPE = range(4)
_NEVER = -1e30  # stands for the log of 0; sums of it stay finite in single precision

Terms = tuple[Lanes, ...]


@cache
def over_rows(row: Callable[..., Terms], n_shapes: int, has_mass: bool) -> Callable[..., None]:
    """The kernel that fills `out`, terms x components x rows, for a block of rows.

    A point mass takes the first component's place. `out` then has a further term that marks each
    row: under component 0 if the mass cannot have made it, and under 1 if no regression can.
    """

    def density(y: Array, extra: Array, eta: Array, log_shape: Array, out: Array) -> None:
        terms, index, marks = lanes(out), lanes(eta), lanes(out)[len(lanes(out)) - 1]
        for k in range(int(has_mass), len(index)):
            first = lanes(log_shape)[k, 0] if n_shapes else 0.0
            second = lanes(log_shape)[k, 1] if n_shapes > 1 else 0.0
            for j in range(len(plain(y))):
                found = row(plain(y)[j], plain(extra)[j], index[k, j], first, second)
                terms[LOGH, k, j], terms[SLOPE, k, j], terms[CURVATURE, k, j] = found[:3]
                if n_shapes:
                    terms[SHAPE_SLOPE, k, j] = found[-n_shapes]
                    terms[SHAPE_SLOPE + n_shapes - 1, k, j] = found[-1]
        for j in range(len(plain(y)) if has_mass else 0):
            index[0, j] = 0.0
            for term in range(len(terms) - 1):
                barred = _NEVER if term == LOGH else 0.0
                terms[term, 0, j] = barred * marks[0, j]
                for k in range(1, len(index)):
                    terms[term, k, j] = where(marks[1, j], barred, terms[term, k, j])

    density.__qualname__ = f"{row.__name__}_{n_shapes}_{has_mass}"  # the cache goes by names
    return density


@helper
def _stirling_error(x: Lanes) -> Lanes:
    """lgamma(x) - (x - 1/2) log x + x - log(2 pi) / 2, by way of x + 2."""
    r = 1.0 / (x + 2.0)
    steps = (x + 1.5) * log1p(2.0 / x) - log1p(1.0 / x) - 2.0
    return r * (1 / 12 - r * r / 360) + where(x < 30.0, steps, (1.0 / x - r) / 12)


@helper
def _digamma_less_log(x: Lanes) -> Lanes:
    r = 1.0 / (x + 2.0)
    small = log1p(2.0 / x) - 1.0 / x - 1.0 / (x + 1.0) - r * (0.5 + r * (1 / 12 - r * r / 120))
    return where(x < 30.0, small, (-0.5 - 1 / 12 / x) / x)


@helper
def _exp_less_line(d: Lanes) -> Lanes:
    """exp(d) - 1 - d, without the cancellation near 0."""
    series = d * d * (1 / 2 + d * (1 / 6 + d * (1 / 24 + d * (1 / 120))))
    return where(d * d < 0.04, series, exp(d) - 1.0 - d)


@helper
def normal(y: float, extra: float, mean: Lanes, log_sigma: Lanes, _: Lanes) -> Terms:
    """-z^2 / 2 - log sigma, with z = (y - m) / sigma. It drops -log(2 pi) / 2."""
    inverse = exp(-log_sigma)
    z = (y - mean) * inverse
    return -0.5 * z * z - log_sigma, z * inverse, inverse * inverse, z * z - 1.0


@helper
def student(y: float, extra: float, mean: Lanes, log_sigma: Lanes, log_df: Lanes) -> Terms:
    """level(df) - log sigma - (df + 1) log(1 + z^2 / df) / 2. It drops -log(2 pi) / 2."""
    df, inverse = exp(log_df), exp(-log_sigma)
    z, half, step = (y - mean) * inverse, 0.5 * df, log1p(1.0 / df)
    level = half * step - 0.5 + _stirling_error(half + 0.5) - _stirling_error(half) - log_sigma
    drift = step + _digamma_less_log(half + 0.5) - _digamma_less_log(half)
    tail, pull = log1p(z * z / df), (df + 1.0) / (df + z * z)
    value, in_sigma = level - (half + 0.5) * tail, pull * z * z - 1.0
    in_df = half * (drift - tail) + 0.5 * in_sigma
    return value, pull * z * inverse, pull * inverse * inverse, in_sigma, in_df


@helper
def gamma(log_y: float, extra: float, log_mean: Lanes, log_dispersion: Lanes, _: Lanes) -> Terms:
    """log(a) / 2 - S(a) - a (y/m - 1 - log(y/m)), a = 1 / dispersion. It drops -log(2 pi y^2)/2."""
    size, d = exp(-log_dispersion), log_y - log_mean
    deviance = _exp_less_line(d)
    value = -0.5 * log_dispersion - _stirling_error(size) - size * deviance
    return value, size * (deviance + d), size, size * (deviance + _digamma_less_log(size))


@helper
def inverse_gaussian(
    log_y: float, extra: float, log_mean: Lanes, log_phi: Lanes, _: Lanes
) -> Terms:
    """-((y/m - 1)^2 / (phi y) + log(phi y)) / 2. It drops -log(2 pi y^2) / 2."""
    d, information = minimum(log_y - log_mean, 20.0), exp(-log_phi - log_mean)
    excess = _exp_less_line(d) + d
    square = exp(-log_phi - log_y) * excess * excess
    return (
        -0.5 * (square + log_phi + log_y),
        information * excess,
        information,
        0.5 * (square - 1.0),
    )


# For counts, `near` is log max(y, 1). Eta is measured from it, so that large counts stay accurate.


@helper
def poisson(y: float, near: float, log_mean: Lanes, _: Lanes, __: Lanes) -> Terms:
    """y log(m / y) + y - m. It drops the log probability of y at m = y."""
    d = log_mean - near
    if y > 0.0:
        deviance = y * _exp_less_line(d)
        excess = deviance + y * d
    else:
        deviance = excess = exp(d)
    return -deviance, -excess, excess + y


@helper
def _count(y: float, size: Lanes, mean: Lanes) -> Terms:
    """(a + y) log((a + y) / (a + m)) + S(a + y) - S(a) - log(1 + y / a) / 2, for the size a.

    Then (y - m) / (a + m), and the slope of lgamma(a + y) - lgamma(a) - log(a + m) in a.
    """
    both, gap = size + y, (y - mean) / (size + mean)
    ratio = where(gap < -0.5, log(both / (size + mean)), log1p(gap))  # log1p loses a small ratio
    value, in_size = both * ratio, ratio
    if y > 0.0:
        value += _stirling_error(both) - _stirling_error(size) - 0.5 * log1p(y / size)
        in_size += _digamma_less_log(both) - _digamma_less_log(size)
    return value, gap, in_size


@helper
def negbin(y: float, near: float, log_mean: Lanes, log_dispersion: Lanes, _: Lanes) -> Terms:
    """`_count` + y log(m / y), with the size 1 / dispersion. It drops what `poisson` does."""
    size, capped = exp(-log_dispersion), minimum(log_mean, 50.0)  # past it the log falls in a line
    mean = exp(capped)
    value, gap, in_size = _count(y, size, mean)
    value += y * (capped - near) - size * (log_mean - capped)
    return value, size * gap, size * mean / (size + mean), size * (gap - in_size)


@helper
def negbin1(y: float, near: float, log_mean: Lanes, log_dispersion: Lanes, _: Lanes) -> Terms:
    """The same, with the size m / dispersion."""
    dispersion, capped = exp(log_dispersion), minimum(log_mean, 30.0)
    size = exp(capped) / dispersion
    value, gap, in_size = _count(y, size, exp(capped))
    curvature = size / (1.0 + size) * (log1p(dispersion) + size * dispersion / (1.0 + dispersion))
    return value + y * (capped - near), size * in_size, curvature, size * (gap - in_size)


@helper
def beta(log_y: float, log_rest: float, log_odds: Lanes, log_precision: Lanes, _: Lanes) -> Terms:
    """a log y + b log(1 - y) - log B(a, b), for the logit link; a + b is the precision.

    It drops -log(y (1 - y)) - log(2 pi) / 2.
    """
    precision, up, down = exp(log_precision), maximum(log_odds, 0.0), minimum(log_odds, 0.0)
    log_likelier = -log1p(exp(down - up))
    log_p, log_q = log_likelier + down, log_likelier - up
    p, q, drift = exp(log_p), exp(log_q), _digamma_less_log(precision)
    a, b = precision * p, precision * q
    of_a, of_b = a * (log_y - log_p), b * (log_rest - log_q)
    in_log_a = of_a + a * (drift - _digamma_less_log(a))
    in_log_b = of_b + b * (drift - _digamma_less_log(b))
    errors = _stirling_error(precision) - _stirling_error(a) - _stirling_error(b)
    value = of_a + of_b + 0.5 * (log_precision + log_p + log_q) + errors
    curvature = q * q * (1.0 + a * (a / (a + 0.5))) + p * p * (1.0 + b * (b / (b + 0.5)))
    return value, q * in_log_a - p * in_log_b, curvature, in_log_a + in_log_b


def _log_erfcx_series() -> tuple[float, ...]:
    """log(erfcx(z) / t) for z >= 0 as a polynomial in t = 2 / (2 + z), highest power first."""
    t = (1 + np.cos(np.pi * (np.arange(40) + 0.5) / 40)) / 2
    return tuple(np.polyfit(t, np.log(erfcx(2 / t - 2) / t), 8).tolist())


_LOG_ERFCX = _log_erfcx_series()
_ROOT_HALF, _NORMAL_PEAK = 0.5**0.5, (2 * np.pi) ** -0.5


@helper
def normal_tails(x: Lanes) -> Terms:
    """log F and log(1 - F) for the standard normal, and the density over each."""
    t, series = 2.0 / (2.0 + _ROOT_HALF * maximum(x, -x)), 0.0
    for coefficient in _LOG_ERFCX:
        series = series * t + coefficient
    scaled, bell = 0.5 * t * exp(series), exp(-0.5 * x * x)  # the tail is their product
    log_far, log_near = log(scaled) - 0.5 * x * x, log1p(-scaled * bell)
    far, near = _NORMAL_PEAK / scaled, _NORMAL_PEAK * bell / (1.0 - scaled * bell)
    logs = where(x > 0.0, log_near, log_far), where(x > 0.0, log_far, log_near)
    return logs[0], logs[1], where(x > 0.0, near, far), where(x > 0.0, far, near)


@helper
def extreme_value_tails(log_rate: Lanes) -> Terms:
    """The same for F = 1 - exp(-rate)."""
    rate = exp(log_rate)
    share = where(rate < 0.2, 1.0 - _exp_less_line(-rate) / rate, (1.0 - exp(-rate)) / rate)
    log_p = where(rate < 1.0, log_rate + log(share), log1p(-exp(-rate)))
    return log_p, -rate, exp(-rate) / share, rate


@helper
def logistic_tails(x: Lanes) -> Terms:
    """The same for F = 1 / (1 + exp(-x))."""
    odds = exp(-maximum(x, -x))  # of the less likely side
    log_likelier, likelier = -log1p(odds), 1.0 / (1.0 + odds)
    below, above = where(x > 0.0, 1.0, odds) * likelier, where(x > 0.0, odds, 1.0) * likelier
    return log_likelier + minimum(x, 0.0), log_likelier - maximum(x, 0.0), above, below


@helper
def _binomial(y: float, trials: float, tails: Terms) -> Terms:
    """y log F + (trials - y) log(1 - F). It drops the log of the binomial coefficient."""
    log_p, log_q, up, down = tails
    return y * log_p + (trials - y) * log_q, y * up - (trials - y) * down, trials * up * down


@helper
def logit(y: float, trials: float, eta: Lanes, _: Lanes, __: Lanes) -> Terms:
    return _binomial(y, trials, logistic_tails(eta))


@helper
def probit(y: float, trials: float, eta: Lanes, _: Lanes, __: Lanes) -> Terms:
    return _binomial(y, trials, normal_tails(eta))


@helper
def cloglog(y: float, trials: float, eta: Lanes, _: Lanes, __: Lanes) -> Terms:
    return _binomial(y, trials, extreme_value_tails(eta))
