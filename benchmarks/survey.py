"""The coverage of sandwich intervals on simulated data: sampling weights, and clustered errors."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from accuracy import DRAWS, coverage_rows, covers
from workers import SERIAL, each

from lmmformula import GlobalMixture, LatentMixture

LINES = {"comp1.Intercept": -1.0, "comp1.x": 0.3, "comp2.Intercept": 1.5, "comp2.x": 1.0}
SIZE = 6


def _population(rng: np.random.Generator, m: int, shared: float) -> pd.DataFrame:
    """`shared` is the part of the variance of x, and of the errors, that belongs to clusters."""
    g = np.repeat(np.arange(m), SIZE)
    x, error = np.sqrt(shared) * rng.normal(size=(2, m))[:, g] + np.sqrt(1 - shared) * rng.normal(
        size=(2, len(g))
    )
    upper = rng.random(len(g)) < rng.beta(1, 1, m)[g]
    a1, b1, a2, b2 = LINES.values()
    y = np.where(upper, a2 + b2 * x + 0.8 * error, a1 + b1 * x + 0.6 * error)
    return pd.DataFrame({"y": y, "x": x, "g": g})


def _informative(draw: int) -> list[pd.Series]:
    """Clusters with a high mean response are four times as likely to be sampled."""
    rng = np.random.default_rng([11, draw])
    data = _population(rng, 1600, 0.0)
    chance = np.where(data.groupby("g")["y"].transform("mean") > 0.25, 0.4, 0.1)
    data = data.assign(weight=1 / chance)[rng.random(1600)[data["g"]] < chance]
    truth = pd.Series(LINES | {"dirichlet1.Intercept": 0.0, "dirichlet2.Intercept": 0.0})
    models = (
        LatentMixture.from_formula("y ~ x", data, groups="g", n_components=2, sampling_weights=name)
        for name in ("weight", None)
    )
    return [covers(model.fit(**SERIAL), truth) for model in models]


def _clustered(draw: int) -> list[pd.Series]:
    """A mixture of rows, which has the right margins but not the dependence."""
    data = _population(np.random.default_rng([12, draw]), 300, 0.5)
    model = GlobalMixture.from_formula("y ~ x", data, n_components=2)
    truth = pd.Series(LINES | {"concomitant2.Intercept": 0.0})
    choices = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}, {}
    return [covers(model.fit(**SERIAL, **chosen), truth) for chosen in choices]


def coverage() -> Iterator[dict]:
    designs = {
        _informative: ("informative sample, weighted", "the same, unweighted"),
        _clustered: ("mixture of rows, clustered errors", "the same, not clustered"),
    }
    for function, names in designs.items():
        found = each(function, range(DRAWS))
        for name, hits in zip(names, zip(*found, strict=True), strict=True):
            yield from coverage_rows(name, list(hits))
