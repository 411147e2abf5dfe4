"""The coverage of intervals for shares, component means and quantile effects, on simulated data."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from accuracy import DRAWS, coverage_rows
from scipy import special, stats
from workers import SERIAL, each

from lmmformula import LatentMixture

CLUSTERS, SIZE = 100, 10
SLOPE, SIGMA = np.array([[0.3, 1.0], [0.6, 1.0]])[:, :, None]
LEVELS = (0.1, 0.5, 0.9)
# The family, and the components' intercepts.
DESIGNS = {
    "simulated normal, two peaks": ("gaussian", np.array([[-1.0], [1.5]])),
    "simulated normal, one peak": ("gaussian", np.array([[-0.5], [1.0]])),
    "simulated Poisson": ("poisson", np.array([[-1.0], [1.5]])),
}


def _alpha(w: np.ndarray) -> np.ndarray:
    return np.exp([1 + 0.6 * w, 1 - 0.5 * w])


def _simulate(family: str, intercept: np.ndarray, draw: int) -> pd.DataFrame:
    rng, group = np.random.default_rng([9, draw]), np.repeat(np.arange(CLUSTERS), SIZE)
    w, x = rng.binomial(1, 0.4, CLUSTERS), rng.uniform(-1, 1, len(group))
    label = (rng.random(len(group)) > rng.beta(*_alpha(w))[group]).astype(int)
    eta = intercept[label, 0] + SLOPE[label, 0] * x
    y = rng.poisson(np.exp(eta + 1)) if family == "poisson" else rng.normal(eta, SIGMA[label, 0])
    return pd.DataFrame({"y": y, "x": x, "w": w[group], "group": group})


def _quantile_effect(pi: np.ndarray, eta: np.ndarray, level: float) -> float:
    """The mean over rows of -dF/dx / f at the true quantile, which bisection finds."""
    low, high = np.full((2, eta.shape[1]), [[-20.0], [20.0]])
    for _ in range(50):
        y = (low + high) / 2
        below = (pi * special.ndtr((y - eta) / SIGMA)).sum(axis=0) < level
        low, high = np.where(below, y, low), np.where(below, high, y)
    parts = pi * stats.norm.pdf(y, eta, SIGMA)
    return float(np.mean((parts * SLOPE).sum(axis=0) / parts.sum(axis=0)))


def _covers(family: str, intercept: np.ndarray, draw: int) -> pd.Series:
    """Whether each 95% interval holds the truth at this draw's covariates; NaN without one."""
    data = _simulate(family, intercept, draw)
    alpha, eta = _alpha(data["w"].to_numpy()), intercept + SLOPE * data["x"].to_numpy()
    pi, means = alpha / alpha.sum(axis=0), np.exp(eta + 1) if family == "poisson" else eta
    fit = LatentMixture.from_formula(
        "y ~ x", data, groups="group", dirichlet="~ w", family=family, n_components=2
    ).fit(**SERIAL)
    ends = ["lower", "upper"]
    found = {"share of comp1": (pi[0].mean(), *fit.component_shares().loc["comp1", ends])}
    for truth, (name, row) in zip(means.mean(1), fit.component_means().iterrows(), strict=True):
        found[f"mean of {name}"] = (truth, *row[ends])
    for level in LEVELS if family == "gaussian" else ():
        interval = fit.get_margeff(quantile=level).conf_int().loc["x"]
        found[f"effect of x on the {level} quantile"] = (
            _quantile_effect(pi, eta, level),
            *interval,
        )
    truth, low, high = np.array(list(found.values())).T
    covered = np.where(np.isfinite(low), (low <= truth) & (truth <= high), np.nan)
    return pd.Series(covered, list(found))


def coverage() -> Iterator[dict]:
    for design, truth in DESIGNS.items():
        hits = each(partial(_covers, *truth), range(DRAWS))
        yield from coverage_rows(design, hits)
