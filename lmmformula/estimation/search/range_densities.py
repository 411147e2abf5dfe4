"""Row functions, as in `densities`, for rows that may be censored or truncated.

`y` is on the scale of eta, and `extra` is a length on that scale. For a censored form it is

    0           for an exact row
    inf, -inf   for a row that lies above y, or below it
    positive    for a row that lies within that distance of y

and for a truncated form it is y less the one bound.
"""

from math import inf

from lmmformula.estimation.search.densities import (
    Terms,
    extreme_value_tails,
    logistic_tails,
    normal_tails,
)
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

_NORMAL, _LOGISTIC, _EXTREME_VALUE = range(3)  # the distribution of z
_LOG_NORMAL_PEAK = -0.9189385332046727
_MAX_LOG_RATE = 30.0  # the square of the rate stays finite in single precision
_NARROW = 0.03  # half an interval, in scales; below it the density has more digits than the cdf


@helper
def _exact(kind: int, z: Lanes) -> Terms:
    """Return the log density of a standardised error z = (y - eta) / scale, and its derivatives.

    `kind` picks the normal, logistic or extreme value distribution. After log f(z) come its score
    and a positive curvature in eta / scale, and the score of log(f(z) / scale) in log scale.
    """
    if kind == _NORMAL:
        return _LOG_NORMAL_PEAK - 0.5 * z * z, z, 0.0 * z + 1.0, z * z - 1.0
    if kind == _LOGISTIC:
        size = maximum(z, -z)
        odds = exp(-size)
        score = where(z > 0.0, 1.0 - odds, odds - 1.0) / (1.0 + odds)
        return -size - 2.0 * log1p(odds), score, 0.0 * z + 1 / 3, score * z - 1.0
    capped = minimum(z, _MAX_LOG_RATE)
    rate = exp(capped)
    return capped - rate, rate - 1.0, 0.5 + 0.5 * rate, (rate - 1.0) * z - 1.0


@helper
def _tails(kind: int, z: Lanes) -> Terms:
    """Return log F, log(1 - F), f / F and f / (1 - F) at z, for the standard cdf F of `kind`."""
    if kind == _NORMAL:
        return normal_tails(z)
    if kind == _LOGISTIC:
        return logistic_tails(z)
    log_cdf, log_survival, reverse, rate = extreme_value_tails(minimum(z, _MAX_LOG_RATE))
    return log_cdf, log_survival, where(rate > 25.0, 0.0, reverse), rate  # past the range of exp


@helper
def _positive(curvature: Lanes, score: Lanes) -> Lanes:
    """Return `curvature`, raised to at least |score| min(|score|, 1) / 6, to bound the step."""
    size = maximum(score, -score)
    return maximum(curvature, size * minimum(size, 1.0) / 6.0) + 1e-20


@helper
def _beyond(kind: int, z: Lanes, above: bool) -> Terms:
    """Return the log probability that a standardised error is `above` z, or else below it.

    It is followed by its score and curvature in eta / scale, and its score in log scale, where z =
    (y - eta) / scale. `kind` picks the normal, logistic or extreme value distribution.
    """
    log_cdf, log_survival, reverse, hazard = _tails(kind, z)
    value, score = (log_survival, hazard) if above else (log_cdf, -reverse)
    return value, score, score * (score - _exact(kind, z)[1]), score * z


@helper
def _between(kind: int, z: Lanes, half: Lanes) -> Terms:
    """Return the log probability that a standardised error lies within `half` of z.

    It is followed by its score and curvature in eta / scale, and its score in log scale, where z =
    (y - eta) / scale. `kind` picks the normal, logistic or extreme value distribution.
    """
    low = z - half
    high = z + half
    upper = z > 0.0
    at_low = _tails(kind, low)
    at_high = _tails(kind, high)
    larger = where(upper, at_low[1], at_high[0])
    gap = minimum(where(upper, at_high[1], at_low[0]) - larger, -1e-6)
    beyond = where(gap < -25.0, 0.0, exp(gap))  # the share of that tail that is past the interval
    from_low = where(upper, at_low[3], at_low[2] * beyond) / (1.0 - beyond)
    from_high = where(upper, at_high[3] * beyond, at_high[2]) / (1.0 - beyond)
    score = from_low - from_high
    curvature = score * score - from_low * _exact(kind, low)[1] + from_high * _exact(kind, high)[1]
    point = _exact(kind, z)
    narrow = half < _NARROW
    return (
        where(narrow, point[0] + log(2.0 * half), larger + log1p(-beyond)),
        where(narrow, point[1], score),
        where(narrow, point[2], _positive(curvature, score)),
        where(narrow, point[3], from_low * low - from_high * high),
    )


@helper
def _censored(kind: int, y: float, extra: float, eta: Lanes, log_scale: Lanes) -> Terms:
    """Return the log-likelihood of an exact or censored row of a location-scale family.

    It is followed by its score and curvature in eta, and its score in log scale. `extra` is 0 for
    an exact y, inf or -inf for a value above or below y, and otherwise the half-width of an
    interval about y. `kind` is the errors' distribution. Where y is a log, an exact row drops the
    Jacobian, -y.
    """
    inverse = exp(-log_scale)
    z = (y - eta) * inverse
    if extra == 0.0:
        value, score, curvature, in_scale = _exact(kind, z)
        value -= log_scale
    elif 0.0 < extra < inf:
        value, score, curvature, in_scale = _between(kind, z, extra * inverse)
    else:
        value, score, curvature, in_scale = _beyond(kind, z, extra > 0.0)
        curvature = _positive(curvature, score)
    return value, score * inverse, curvature * inverse * inverse, in_scale


@helper
def censored_normal(y: float, extra: float, eta: Lanes, log_scale: Lanes, _: Lanes) -> Terms:
    """Return a normal row's log-likelihood, score and curvature in eta, and score in log scale.

    `extra` is 0 for an exact y, inf or -inf for a value above or below y, and otherwise the
    half-width of an interval about y.
    """
    return _censored(_NORMAL, y, extra, eta, log_scale)


@helper
def loglogistic(y: float, extra: float, eta: Lanes, log_scale: Lanes, _: Lanes) -> Terms:
    """Return a log-logistic row's log-likelihood, score and curvature in eta, and scale's score.

    y is the response's log. `extra` is 0 for an exact y, inf or -inf for a value above or below y,
    and otherwise the half-width of an interval about y. The last score is in log scale.
    """
    return _censored(_LOGISTIC, y, extra, eta, log_scale)


@helper
def weibull(y: float, extra: float, eta: Lanes, log_scale: Lanes, _: Lanes) -> Terms:
    """Return a Weibull row's log-likelihood, score and curvature in eta, and score in log scale.

    y is the response's log. `extra` is 0 for an exact y, inf or -inf for a value above or below y,
    and otherwise the half-width of an interval about y. With `log_scale` a plain 0, this is the
    exponential.
    """
    return _censored(_EXTREME_VALUE, y, extra, eta, log_scale + 0.0 * (eta > 0.0))


@helper
def truncated_normal(y: float, extra: float, mean: Lanes, log_sigma: Lanes, _: Lanes) -> Terms:
    """Return the log density of a normal row that is truncated on one side, and its derivatives.

    `extra` is y less the bound. The log density is -z^2 / 2 - log sigma - log P(the sampled side),
    which drops -log(2 pi) / 2. Then come the score and curvature in the mean, and the score in log
    sigma.
    """
    inverse = exp(-log_sigma)
    z = (y - mean) * inverse
    inside = extra * inverse
    log_sampled, score, sampled_curvature, in_scale = _beyond(_NORMAL, z - inside, extra > 0.0)
    # Where little is sampled, both logs are huge; the hazard has their difference.
    hazard = maximum(score, -score)
    far = log(hazard) - _LOG_NORMAL_PEAK - 0.5 * inside * (z + (z - inside))
    value = where(hazard > 1.0, far, -0.5 * z * z - log_sampled) - log_sigma
    curvature = maximum(1.0 - sampled_curvature, 0.1) * inverse * inverse
    return value, (z - score) * inverse, curvature, z * z - 1.0 - in_scale
