"""The built-in families for the search: the mathematics of one row, and the loop around it.

Each row function takes the response y, one `extra` number that `forms` has prepared, the linear
predictor and two log shapes. All but the first two are lanes. It returns the log density, less a
constant of the row; its score and its curvature in eta; and its score in each log shape.
Below, m is the mean, and S(x) is the error of Stirling's formula for lgamma(x).
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import erfcx

from lmmformula.estimation.search.lanes import (
    Lanes,
    exp,
    helper,
    log,
    log1p,
    maximum,
    minimum,
    where,
)
from lmmformula.estimation.search.workspace import CURVATURE, LOGH, SCORE, SHAPE_SCORE, Chunk, Work

_NEVER = -1e30  # stands for the log of 0; sums of it stay finite in single precision

Terms = tuple[Lanes, ...]


@cache
def over_rows(row: Callable[..., Terms], n_shapes: int, has_mass: bool) -> Callable[..., None]:
    """Return the kernel that applies the row function `row` to every row and component of a chunk.

    With `has_mass`, component 0 is a point mass. The last term of `work.terms` then marks each
    row: under component 0 if the mass cannot have made it, and under 1 if no regression can.
    """

    def density(work: Work, chunk: Chunk) -> None:
        """Fill `work.terms` with the chunk's log densities and their derivatives, at `work.eta`."""
        terms = work.terms
        eta = work.eta
        y = chunk.y
        extra = chunk.extra
        for k in range(1 if has_mass else 0, len(eta)):
            first = work.log_shape[k, 0] if n_shapes else 0.0
            second = work.log_shape[k, 1] if n_shapes > 1 else 0.0
            for j in range(len(y)):
                found = row(y[j], extra[j], eta[k, j], first, second)
                terms[LOGH, k, j] = found[0]
                terms[SCORE, k, j] = found[1]
                terms[CURVATURE, k, j] = found[2]
                if n_shapes:
                    terms[SHAPE_SCORE, k, j] = found[-n_shapes]
                    terms[SHAPE_SCORE + n_shapes - 1, k, j] = found[-1]
        if has_mass:
            marks = terms[len(terms) - 1]
            for j in range(len(y)):
                eta[0, j] = 0.0
                for term in range(len(terms) - 1):
                    barred = _NEVER if term == LOGH else 0.0
                    terms[term, 0, j] = barred * marks[0, j]
                    for k in range(1, len(eta)):
                        terms[term, k, j] = where(marks[1, j], barred, terms[term, k, j])

    density.__qualname__ = f"{row.__name__}_{n_shapes}_{has_mass}"  # the cache goes by names
    return density


@helper
def _stirling_error(x: Lanes) -> Lanes:
    """Return lgamma(x) - (x - 1/2) log x + x - log(2 pi) / 2, the error of Stirling's formula."""
    r = 1.0 / (x + 2.0)
    steps = (x + 1.5) * log1p(2.0 / x) - log1p(1.0 / x) - 2.0
    return r * (1 / 12 - r * r / 360) + where(x < 30.0, steps, (1.0 / x - r) / 12)


@helper
def _digamma_less_log(x: Lanes) -> Lanes:
    """Return digamma(x) - log x, by its asymptotic series, taken at x + 2 for a small x."""
    r = 1.0 / (x + 2.0)
    small = log1p(2.0 / x) - 1.0 / x - 1.0 / (x + 1.0) - r * (0.5 + r * (1 / 12 - r * r / 120))
    return where(x < 30.0, small, (-0.5 - 1 / 12 / x) / x)


@helper
def _exp_less_line(d: Lanes) -> Lanes:
    """Return exp(d) - 1 - d, by its series near 0, where the terms would cancel."""
    series = d * d * (1 / 2 + d * (1 / 6 + d * (1 / 24 + d * (1 / 120))))
    return where(d * d < 0.04, series, exp(d) - 1.0 - d)


@helper
def normal(y: float, extra: float, mean: Lanes, log_sigma: Lanes, _: Lanes) -> Terms:
    """Return a normal row's log density, score and curvature in the mean, and score in log sigma.

    The log density is -z^2 / 2 - log sigma, with z = (y - mean) / sigma. It drops -log(2 pi) / 2.
    """
    inverse = exp(-log_sigma)
    z = (y - mean) * inverse
    return -0.5 * z * z - log_sigma, z * inverse, inverse * inverse, z * z - 1.0


@helper
def student(y: float, extra: float, mean: Lanes, log_sigma: Lanes, log_df: Lanes) -> Terms:
    """Return a Student t row's log density, and its derivatives, as a tuple of five.

    After the log density, which drops -log(2 pi) / 2, come the score in the mean, EM's curvature
    (df + 1) / (df + z^2) / sigma^2 with z = (y - mean) / sigma, and the scores in log sigma and log
    df.
    """
    df = exp(log_df)
    inverse = exp(-log_sigma)
    z = (y - mean) * inverse
    half = 0.5 * df
    step = log1p(1.0 / df)
    level = half * step - 0.5 + _stirling_error(half + 0.5) - _stirling_error(half) - log_sigma
    drift = step + _digamma_less_log(half + 0.5) - _digamma_less_log(half)
    tail = log1p(z * z / df)
    weight = (df + 1.0) / (df + z * z)
    value = level - (half + 0.5) * tail
    in_sigma = weight * z * z - 1.0
    in_df = half * (drift - tail) + 0.5 * in_sigma
    return value, weight * z * inverse, weight * inverse * inverse, in_sigma, in_df


@helper
def gamma(log_y: float, extra: float, log_mean: Lanes, log_dispersion: Lanes, _: Lanes) -> Terms:
    """Return a gamma row's log density, score and curvature in log mean, and log dispersion's
    score.

    With a = 1 / dispersion, mean m, and S the error of Stirling's formula, the log density is
    log(a) / 2 - S(a) - a (y/m - 1 - log(y/m)). It drops -log(2 pi y^2) / 2.
    """
    size = exp(-log_dispersion)
    d = log_y - log_mean
    deviance = _exp_less_line(d)
    value = -0.5 * log_dispersion - _stirling_error(size) - size * deviance
    return value, size * (deviance + d), size, size * (deviance + _digamma_less_log(size))


@helper
def inverse_gaussian(
    log_y: float, extra: float, log_mean: Lanes, log_phi: Lanes, _: Lanes
) -> Terms:
    """Return an inverse Gaussian row's log density and its derivatives, as a tuple of four.

    With mean m, the log density is -((y/m - 1)^2 / (phi y) + log(phi y)) / 2, which drops -log(2 pi
    y^2) / 2. Then come the score and expected curvature in log m, and the score in log phi.
    """
    d = minimum(log_y - log_mean, 20.0)
    information = exp(-log_phi - log_mean)
    excess = _exp_less_line(d) + d
    square = exp(-log_phi - log_y) * excess * excess
    return (
        -0.5 * (square + log_phi + log_y),
        information * excess,
        information,
        0.5 * (square - 1.0),
    )


# For counts, the log mean is measured from `near`, log max(y, 1), to keep large counts accurate.


@helper
def poisson(y: float, near: float, log_mean: Lanes, _: Lanes, __: Lanes) -> Terms:
    """Return a Poisson row's log probability, and its score and curvature in the log mean.

    With mean m, the first is y log(m / y) + y - m, which drops the log probability of y at m = y.
    `near` is log max(y, 1).
    """
    d = log_mean - near
    if y > 0.0:
        deviance = y * _exp_less_line(d)
        excess = deviance + y * d
    else:
        deviance = excess = exp(d)
    return -deviance, -excess, excess + y


@helper
def _count(y: float, size: Lanes, mean: Lanes) -> Terms:
    """Return three terms that both negative binomial families need, for the size a and mean m.

    The first is (a + y) log((a + y) / (a + m)) + S(a + y) - S(a) - log(1 + y / a) / 2, where S is
    the error of Stirling's formula. The second is (y - m) / (a + m). The third is digamma(a + y) -
    digamma(a) + log(a / (a + m)).
    """
    both = size + y
    gap = (y - mean) / (size + mean)
    ratio = where(gap < -0.5, log(both / (size + mean)), log1p(gap))  # log1p loses a small ratio
    value = both * ratio
    in_size = ratio
    if y > 0.0:
        value += _stirling_error(both) - _stirling_error(size) - 0.5 * log1p(y / size)
        in_size += _digamma_less_log(both) - _digamma_less_log(size)
    return value, gap, in_size


@helper
def negbin(y: float, near: float, log_mean: Lanes, log_dispersion: Lanes, _: Lanes) -> Terms:
    """Return an NB2 row's log probability and its derivatives; the size is 1 / dispersion.

    The first drops the Poisson log probability of y at the mean y. Then come the score and expected
    curvature in the log mean, and the score in log dispersion. `near` is log max(y, 1).
    """
    size = exp(-log_dispersion)
    capped = minimum(log_mean, 50.0)  # past it the log falls in a line
    mean = exp(capped)
    value, gap, in_size = _count(y, size, mean)
    value += y * (capped - near) - size * (log_mean - capped)
    return value, size * gap, size * mean / (size + mean), size * (gap - in_size)


@helper
def negbin1(y: float, near: float, log_mean: Lanes, log_dispersion: Lanes, _: Lanes) -> Terms:
    """Return an NB1 row's log probability and its derivatives; the size is mean / dispersion.

    The first drops the Poisson log probability of y at the mean y. Then come the score and an
    approximate curvature in the log mean, and the score in log dispersion. `near` is log max(y, 1).
    """
    dispersion = exp(log_dispersion)
    capped = minimum(log_mean, 30.0)
    size = exp(capped) / dispersion
    value, gap, in_size = _count(y, size, exp(capped))
    curvature = size / (1.0 + size) * (log1p(dispersion) + size * dispersion / (1.0 + dispersion))
    return value + y * (capped - near), size * in_size, curvature, size * (gap - in_size)


@helper
def beta(log_y: float, log_rest: float, log_odds: Lanes, log_precision: Lanes, _: Lanes) -> Terms:
    """Return a beta row's log density and its derivatives, under the logit link.

    `log_rest` is log(1 - y). With shapes a and b, whose sum is the precision, the log density is a
    log y + b log(1 - y) - log B(a, b) + log(2 pi) / 2, which is right up to a constant of the row.
    Then come the score and an approximate curvature in `log_odds`, and the score in log precision.
    """
    precision = exp(log_precision)
    up = maximum(log_odds, 0.0)
    down = minimum(log_odds, 0.0)
    log_likelier = -log1p(exp(down - up))
    log_p, log_q = log_likelier + down, log_likelier - up
    p = exp(log_p)
    q = exp(log_q)
    drift = _digamma_less_log(precision)
    a, b = precision * p, precision * q
    of_a, of_b = a * (log_y - log_p), b * (log_rest - log_q)
    in_log_a = of_a + a * (drift - _digamma_less_log(a))
    in_log_b = of_b + b * (drift - _digamma_less_log(b))
    errors = _stirling_error(precision) - _stirling_error(a) - _stirling_error(b)
    value = of_a + of_b + 0.5 * (log_precision + log_p + log_q) + errors
    curvature = q * q * (1.0 + a * (a / (a + 0.5))) + p * p * (1.0 + b * (b / (b + 0.5)))
    return value, q * in_log_a - p * in_log_b, curvature, in_log_a + in_log_b


def _log_erfcx_series() -> tuple[float, ...]:
    """Return the coefficients, highest power first, of a polynomial fit to log(erfcx(z) / t).

    The polynomial is in t = 2 / (2 + z), and holds for z >= 0.
    """
    t = (1 + np.cos(np.pi * (np.arange(40) + 0.5) / 40)) / 2
    return tuple(np.polyfit(t, np.log(erfcx(2 / t - 2) / t), 8).tolist())


_LOG_ERFCX = _log_erfcx_series()
_ROOT_HALF = 0.5**0.5
_NORMAL_PEAK = (2 * np.pi) ** -0.5


@helper
def normal_tails(x: Lanes) -> Terms:
    """Return log F, log(1 - F), f / F and f / (1 - F) at x, for the standard normal cdf F."""
    t = 2.0 / (2.0 + _ROOT_HALF * maximum(x, -x))
    series = 0.0
    for coefficient in _LOG_ERFCX:
        series = series * t + coefficient
    bell = exp(-0.5 * x * x)
    scaled = 0.5 * t * exp(series)  # the smaller tail over `bell`
    log_far, log_near = log(scaled) - 0.5 * x * x, log1p(-scaled * bell)
    far, near = _NORMAL_PEAK / scaled, _NORMAL_PEAK * bell / (1.0 - scaled * bell)
    log_cdf = where(x > 0.0, log_near, log_far)
    log_survival = where(x > 0.0, log_far, log_near)
    return log_cdf, log_survival, where(x > 0.0, near, far), where(x > 0.0, far, near)


@helper
def extreme_value_tails(log_rate: Lanes) -> Terms:
    """Return log F, log(1 - F), f / F and f / (1 - F), for the cdf F = 1 - exp(-exp(log_rate))."""
    rate = exp(log_rate)
    share = where(rate < 0.2, 1.0 - _exp_less_line(-rate) / rate, (1.0 - exp(-rate)) / rate)
    log_p = where(rate < 1.0, log_rate + log(share), log1p(-exp(-rate)))
    return log_p, -rate, exp(-rate) / share, rate


@helper
def logistic_tails(x: Lanes) -> Terms:
    """Return log F, log(1 - F), f / F and f / (1 - F) at x, for the cdf F = 1 / (1 + exp(-x))."""
    odds = exp(-maximum(x, -x))  # of the less likely side
    log_likelier = -log1p(odds)
    likelier = 1.0 / (1.0 + odds)
    below, above = where(x > 0.0, 1.0, odds) * likelier, where(x > 0.0, odds, 1.0) * likelier
    return log_likelier + minimum(x, 0.0), log_likelier - maximum(x, 0.0), above, below


@helper
def _binomial(y: float, trials: float, tails: Terms) -> Terms:
    """Return y log F + (trials - y) log(1 - F), and its score and expected curvature in eta.

    `tails` holds log F, log(1 - F), f / F and f / (1 - F), for the probability F(eta) with
    derivative f. The binomial coefficient is left out.
    """
    log_p, log_q, up, down = tails
    return y * log_p + (trials - y) * log_q, y * up - (trials - y) * down, trials * up * down


@helper
def logit(y: float, trials: float, eta: Lanes, _: Lanes, __: Lanes) -> Terms:
    """Return a binomial row's log kernel, score and curvature in eta, for the logit link."""
    return _binomial(y, trials, logistic_tails(eta))


@helper
def probit(y: float, trials: float, eta: Lanes, _: Lanes, __: Lanes) -> Terms:
    """Return a binomial row's log kernel, score and curvature in eta, for the probit link."""
    return _binomial(y, trials, normal_tails(eta))


@helper
def cloglog(y: float, trials: float, eta: Lanes, _: Lanes, __: Lanes) -> Terms:
    """Return a binomial row's log kernel, score and curvature in eta, for the cloglog link."""
    return _binomial(y, trials, extreme_value_tails(eta))
