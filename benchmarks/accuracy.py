"""The coverage of intervals on simulated data, and held-out log scores on real data."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from cases import available
from workers import SERIAL, each

from lmmformula import LatentMixture, LocalMixture, RandomIntercept, compare, datasets

DRAWS = 300
HELD_OUT = ("Sacramento", "wages", "Ames", "Tokyo", "state output", "cigarettes", "PSID")
# Components 1 and 2 of the paper are told apart by their slopes, and the truth is in that order.
LINES = {"comp1.Intercept": -1, "comp1.x": 1, "comp2.Intercept": 1, "comp2.x": -1}
TRUTH = {
    "scenario I": LINES,
    "scenario I, weak prior": LINES,
    "Poisson analogue": {
        "comp1.Intercept": 0.5,
        "comp1.x": 0.5,
        "comp2.Intercept": 1.5,
        "comp2.x": -0.5,
    },
    "scenario III": {
        "dirichlet1.Intercept": 1,
        "dirichlet1.w": 0.6,
        "dirichlet2.Intercept": 1,
        "dirichlet2.w": -0.5,
    },
}


def covers(fit, truth: pd.Series) -> pd.Series:
    """Whether each 95% interval holds the truth; NaN where there is no interval."""
    low, high = fit.conf_int().loc[truth.index].to_numpy().T
    return ((low <= truth) & (truth <= high)).astype(float).where(np.isfinite(low))


def coverage_rows(design: str, hits: list[pd.Series]) -> Iterator[dict]:
    for name, column in pd.DataFrame(hits).items():
        covered = f"{100 * column.sum() / len(column):.1f}%"
        yield {"design": design, "of": name, "covered": covered, "no interval": column.isna().sum()}


def _covers(design: str, draw: int) -> pd.Series:
    third, truth = design == "scenario III", pd.Series(TRUTH[design])
    data = datasets.simulate_scenario(3 if third else 1, rng=[7, draw])
    options = {"groups": "group", "n_components": 2, "dirichlet": "~ w" if third else "~ 1"}
    if design == "Poisson analogue":
        intercept, slope = truth.to_numpy().reshape(2, 2)[data["component"] - 1].T
        data["y"] = np.random.default_rng([8, draw]).poisson(np.exp(intercept + slope * data["x"]))
        options["family"] = "poisson"
    model = LatentMixture.from_formula("y ~ x", data, **options)
    fit = model.fit(prior="weak" if "prior" in design else None, **SERIAL)
    return covers(fit, truth)


def coverage() -> Iterator[dict]:
    for design in TRUTH:
        hits = each(partial(_covers, design), range(DRAWS))
        yield from coverage_rows(design, hits)


def held_out(folder: Path) -> Iterator[dict]:
    """A random fifth of the rows is held out; K is chosen by BIC."""
    for name, (case, data) in available(folder).items():
        if name not in HELD_OUT:
            continue
        test = data.sample(frac=0.2, random_state=0)
        train = data.drop(test.index)
        fits = {"global": case.pooled(train).fit()}
        for label, model in {"local": LocalMixture, "random intercept": RandomIntercept}.items():
            fits[label] = model.from_formula(case.formula, train, groups=case.groups).fit()
        fits["latent"] = case.latent(train).fit()
        fits["both, K = 3"] = case.latent(train, random_intercept=True, n_components=3).fit()
        fits["both"] = case.latent(train, random_intercept=True).fit()
        scores = compare(fits, test)["log_score"].map("{:.3f}".format)
        for label in ("latent", "both"):
            scores[label] += f" ({fits[label].n_components})"
        yield {"data": name, **scores}
