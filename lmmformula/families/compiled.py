"""The built-in families' log densities for the search, sixteen starts at a time.

A family without such a form is searched through its NumPy methods instead, more slowly. Each
function takes, for a block of rows,

    y, extra    rows: the response, and whatever else the family prepared for it
    eta         components x rows
    log_shape   components x shape parameters
    out         terms x components x rows: the log density up to a constant of the row, its slope
                and curvature in eta, and its slope in each log shape

All but `y` and `extra` hold lanes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx

from lmmformula._arrays import Array
from lmmformula.lanes import Lanes, exp, helper, lanes, log, log1p, maximum, minimum, plain, where

LOGH, SLOPE, CURVATURE, SHAPE_SLOPE = range(4)


class Compiled(NamedTuple):
    """A function from here or `compiled_ranges`, and a response as it wants it."""

    function: Callable[..., None]
    y: Array
    extra: Array  # with `location`, a length on the scale of y
    location: bool = False  # y - eta is all that matters, and the first shape is its scale
    mean_power: float = 0  # for a function of the log mean: the mean is eta to this power, if not 0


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


def normal(y_: Array, extra_: Array, eta: Array, log_shape: Array, out: Array) -> None:
    y = plain(y_)
    mean, terms = lanes(eta), lanes(out)
    for k in range(len(mean)):
        log_sigma = lanes(log_shape)[k, 0]
        inverse = exp(-log_sigma)
        for j in range(len(y)):
            z = (y[j] - mean[k, j]) * inverse
            terms[LOGH, k, j] = -0.5 * z * z - log_sigma
            terms[SLOPE, k, j] = z * inverse
            terms[CURVATURE, k, j] = inverse * inverse
            terms[SHAPE_SLOPE, k, j] = z * z - 1.0


def student(y_: Array, extra_: Array, eta: Array, log_shape: Array, out: Array) -> None:
    y = plain(y_)
    mean, terms = lanes(eta), lanes(out)
    for k in range(len(mean)):
        log_sigma, df = lanes(log_shape)[k, 0], exp(lanes(log_shape)[k, 1])
        inverse, half, step = exp(-log_sigma), 0.5 * df, log1p(1.0 / df)
        level = half * step - 0.5 + _stirling_error(half + 0.5) - _stirling_error(half) - log_sigma
        drift = step + _digamma_less_log(half + 0.5) - _digamma_less_log(half)
        for j in range(len(y)):
            z = (y[j] - mean[k, j]) * inverse
            tail, pull = log1p(z * z / df), (df + 1.0) / (df + z * z)
            terms[LOGH, k, j] = level - (half + 0.5) * tail
            terms[SLOPE, k, j] = pull * z * inverse
            terms[CURVATURE, k, j] = pull * inverse * inverse
            terms[SHAPE_SLOPE, k, j] = pull * z * z - 1.0
            terms[SHAPE_SLOPE + 1, k, j] = half * (drift - tail) + 0.5 * (pull * z * z - 1.0)


def gamma(y_: Array, extra_: Array, eta: Array, log_shape: Array, out: Array) -> None:
    """`y` holds logs."""
    y = plain(y_)
    log_mean, terms = lanes(eta), lanes(out)
    for k in range(len(log_mean)):
        log_size = -lanes(log_shape)[k, 0]
        size = exp(log_size)
        level, drift = 0.5 * log_size - _stirling_error(size), _digamma_less_log(size)
        for j in range(len(y)):
            d = y[j] - log_mean[k, j]
            deviance = _exp_less_line(d)
            terms[LOGH, k, j] = level - size * deviance
            terms[SLOPE, k, j] = size * (deviance + d)
            terms[CURVATURE, k, j] = size
            terms[SHAPE_SLOPE, k, j] = size * (deviance + drift)


@helper
def _exp_less_line(d: Lanes) -> Lanes:
    """exp(d) - 1 - d, without the cancellation near 0."""
    series = d * d * (1 / 2 + d * (1 / 6 + d * (1 / 24 + d * (1 / 120))))
    return where(d * d < 0.04, series, exp(d) - 1.0 - d)


def poisson(y_: Array, extra_: Array, eta: Array, log_shape: Array, out: Array) -> None:
    """`extra` is log max(y, 1), from which eta is measured so that large counts stay accurate."""
    y, extra = plain(y_), plain(extra_)
    log_mean, terms = lanes(eta), lanes(out)
    for k in range(len(log_mean)):
        for j in range(len(y)):
            d = log_mean[k, j] - extra[j]
            if y[j] > 0.0:
                deviance = y[j] * _exp_less_line(d)
                excess = deviance + y[j] * d
            else:
                deviance = excess = exp(d)
            terms[LOGH, k, j] = -deviance
            terms[SLOPE, k, j] = -excess
            terms[CURVATURE, k, j] = excess + y[j]


def negative_binomial(y_: Array, extra_: Array, eta: Array, log_shape: Array, out: Array) -> None:
    """`extra` is log max(y, 1), as for the Poisson."""
    y, extra = plain(y_), plain(extra_)
    log_mean, terms = lanes(eta), lanes(out)
    for k in range(len(log_mean)):
        size = exp(-lanes(log_shape)[k, 0])
        error, drift = _stirling_error(size), _digamma_less_log(size)
        for j in range(len(y)):
            capped = minimum(log_mean[k, j], 50.0)  # above it the log density falls in a line
            mean, both = exp(capped), size + y[j]
            # log((size + y) / (size + mean)); log1p would lose it where the ratio is small.
            gap = (y[j] - mean) / (size + mean)
            ratio = where(gap < -0.5, log(both / (size + mean)), log1p(gap))
            value = both * ratio + y[j] * (capped - extra[j]) - size * (log_mean[k, j] - capped)
            in_size = ratio - gap
            if y[j] > 0.0:
                value += _stirling_error(both) - error - 0.5 * log1p(y[j] / size)
                in_size += _digamma_less_log(both) - drift
            terms[LOGH, k, j] = value
            terms[SLOPE, k, j] = size * gap
            terms[CURVATURE, k, j] = size * mean / (size + mean)
            terms[SHAPE_SLOPE, k, j] = -size * in_size


def negative_binomial_1(y_: Array, extra_: Array, eta: Array, log_shape: Array, out: Array) -> None:
    """`extra` is log max(y, 1), as for the Poisson."""
    y, extra = plain(y_), plain(extra_)
    log_mean, terms = lanes(eta), lanes(out)
    for k in range(len(log_mean)):
        dispersion = exp(lanes(log_shape)[k, 0])
        inflation, share = log1p(dispersion), dispersion / (1.0 + dispersion)
        for j in range(len(y)):
            capped = minimum(log_mean[k, j], 30.0)
            mean = exp(capped)
            size = mean / dispersion
            both, gap = size + y[j], (y[j] - mean) / (size + mean)
            ratio = where(gap < -0.5, log(both / (size + mean)), log1p(gap))
            value, in_size = both * ratio + y[j] * (capped - extra[j]), ratio
            if y[j] > 0.0:
                value += _stirling_error(both) - _stirling_error(size) - 0.5 * log1p(y[j] / size)
                in_size += _digamma_less_log(both) - _digamma_less_log(size)
            terms[LOGH, k, j] = value
            terms[SLOPE, k, j] = size * in_size
            terms[CURVATURE, k, j] = size / (1.0 + size) * (inflation + size * share)
            terms[SHAPE_SLOPE, k, j] = size * (gap - in_size)


def inverse_gaussian(y_: Array, extra_: Array, eta: Array, log_shape: Array, out: Array) -> None:
    """`y` holds logs."""
    y = plain(y_)
    log_mean, terms = lanes(eta), lanes(out)
    for k in range(len(log_mean)):
        log_dispersion = lanes(log_shape)[k, 0]
        for j in range(len(y)):
            d = minimum(y[j] - log_mean[k, j], 20.0)
            excess, precision = _exp_less_line(d) + d, exp(-log_dispersion - y[j])
            information = exp(-log_dispersion - log_mean[k, j])
            terms[LOGH, k, j] = -0.5 * (precision * excess * excess + log_dispersion + y[j])
            terms[SLOPE, k, j] = information * excess
            terms[CURVATURE, k, j] = information
            terms[SHAPE_SLOPE, k, j] = 0.5 * (precision * excess * excess - 1.0)


def beta(y_: Array, extra_: Array, eta: Array, log_shape: Array, out: Array) -> None:
    """With the logit link. `y` holds log y, and `extra` log(1 - y)."""
    y, extra = plain(y_), plain(extra_)
    log_odds, terms = lanes(eta), lanes(out)
    for k in range(len(log_odds)):
        log_precision = lanes(log_shape)[k, 0]
        precision = exp(log_precision)
        level, drift = (
            0.5 * log_precision + _stirling_error(precision),
            _digamma_less_log(precision),
        )
        for j in range(len(y)):
            up, down = maximum(log_odds[k, j], 0.0), minimum(log_odds[k, j], 0.0)
            log_likelier = -log1p(exp(down - up))
            log_p, log_q = log_likelier + down, log_likelier - up
            p, q = exp(log_p), exp(log_q)
            a, b = precision * p, precision * q
            of_a, of_b = a * (y[j] - log_p), b * (extra[j] - log_q)
            in_log_a = of_a + a * (drift - _digamma_less_log(a))
            in_log_b = of_b + b * (drift - _digamma_less_log(b))
            errors = _stirling_error(a) + _stirling_error(b)
            terms[LOGH, k, j] = level + of_a + of_b + 0.5 * (log_p + log_q) - errors
            terms[SLOPE, k, j] = q * in_log_a - p * in_log_b
            firm_a, firm_b = 1.0 + a * (a / (a + 0.5)), 1.0 + b * (b / (b + 0.5))
            terms[CURVATURE, k, j] = q * q * firm_a + p * p * firm_b
            terms[SHAPE_SLOPE, k, j] = in_log_a + in_log_b


def logit(y_: Array, extra_: Array, eta: Array, log_shape: Array, out: Array) -> None:
    """`extra` holds the trials."""
    y, extra = plain(y_), plain(extra_)
    log_odds, terms = lanes(eta), lanes(out)
    for k in range(len(log_odds)):
        for j in range(len(y)):
            up, down = maximum(log_odds[k, j], 0.0), minimum(log_odds[k, j], 0.0)
            odds = exp(down - up)  # of the less likely outcome
            likelier = 1.0 / (1.0 + odds)
            terms[LOGH, k, j] = y[j] * down - (extra[j] - y[j]) * up - extra[j] * log1p(odds)
            terms[SLOPE, k, j] = y[j] - extra[j] * where(up > 0.0, likelier, odds * likelier)
            terms[CURVATURE, k, j] = extra[j] * odds * likelier * likelier


def _log_erfcx_series() -> tuple[float, ...]:
    """log(erfcx(z) / t) for z >= 0 as a polynomial in t = 2 / (2 + z), highest power first."""
    t = (1 + np.cos(np.pi * (np.arange(40) + 0.5) / 40)) / 2
    return tuple(np.polyfit(t, np.log(erfcx(2 / t - 2) / t), 8).tolist())


_LOG_ERFCX = _log_erfcx_series()
_ROOT_HALF, _NORMAL_PEAK = 0.5**0.5, (2 * np.pi) ** -0.5


@helper
def _binomial(
    y: float, trials: float, tails: tuple[Lanes, ...], terms: Lanes, k: int, j: int
) -> None:
    """`tails` are log p, log(1 - p), and the sizes of their slopes in eta."""
    log_p, log_q, up, down = tails
    terms[LOGH, k, j] = y * log_p + (trials - y) * log_q
    terms[SLOPE, k, j] = y * up - (trials - y) * down
    terms[CURVATURE, k, j] = trials * up * down


@helper
def normal_tails(x: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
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
def extreme_value_tails(log_rate: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The same for F = 1 - exp(-rate)."""
    rate = exp(log_rate)
    share = where(rate < 0.2, 1.0 - _exp_less_line(-rate) / rate, (1.0 - exp(-rate)) / rate)
    log_p = where(rate < 1.0, log_rate + log(share), log1p(-exp(-rate)))
    return log_p, -rate, exp(-rate) / share, rate


def probit(y_: Array, extra_: Array, eta: Array, log_shape: Array, out: Array) -> None:
    """`extra` holds the trials."""
    y, extra, index = plain(y_), plain(extra_), lanes(eta)
    for k in range(len(index)):
        for j in range(len(y)):
            _binomial(y[j], extra[j], normal_tails(index[k, j]), lanes(out), k, j)


def cloglog(y_: Array, extra_: Array, eta: Array, log_shape: Array, out: Array) -> None:
    """`extra` holds the trials."""
    y, extra, log_rate = plain(y_), plain(extra_), lanes(eta)
    for k in range(len(log_rate)):
        for j in range(len(y)):
            _binomial(y[j], extra[j], extreme_value_tails(log_rate[k, j]), lanes(out), k, j)
