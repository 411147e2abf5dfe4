"""Survey weights that vary within groups: samples of a census, coverage, time and memory."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scale
from accuracy import covers
from groups import INDICATORS, SAMPLES, direct
from workers import SERIAL, each

from lmmformula import LatentMixture, RandomIntercept

WANTED = ["below", "mean", "gini"]
GROUPS = 100  # in a simulated sample
POPULATION = 20  # rows of a simulated group, for each one that it expects in the sample
LINES = {"comp1.Intercept": -1.0, "comp1.x": 0.3, "comp2.Intercept": 1.5, "comp2.x": 1.0}
MIXTURE = LINES | {
    "sigma1": 0.6,
    "sigma2": 0.8,
    "dirichlet1.Intercept": 0.5,
    "dirichlet2.Intercept": 0.5,
}
TRUTHS = {
    "K = 1, intercept": {"Intercept": 1.5, "x": 1.0, "sigma": 0.8, "sigma_group": 0.4},
    "K = 2": MIXTURE,
    "K = 2, intercept": MIXTURE | {"sigma_group": 0.4},
}
DATA_SETS = {"K = 1, intercept": 300, "K = 2": 300, "K = 2, intercept": 150}


def _informative(
    people: pd.DataFrame, y: str, group: str, expected: pd.Series | int, rng: np.random.Generator
) -> pd.DataFrame:
    """Add who is `sampled`, and each row's `weight`. A group `expected` so many in its sample.

    Rows whose response plus noise is below its 30th percentile are three times as likely.
    """
    noisy = people[y] + rng.normal(0, people[y].std() / 2, len(people))
    odds = 1 + 2.0 * (noisy < noisy.quantile(0.3))
    chance = (expected * odds / odds.groupby(people[group]).transform("sum")).clip(upper=1)
    return people.assign(sampled=rng.random(len(people)) < chance, weight=1 / chance)


def _weighted_direct(rows: pd.DataFrame, line: float) -> pd.Series:
    """The `WANTED` indicators of one state's weighted sample."""
    y = np.exp(rows["lweekinc"].to_numpy())
    w = rows["weight"].to_numpy() / rows["weight"].sum()
    gini = w @ np.abs(y - y[:, None]) @ w / (2 * w @ y)
    return pd.Series([w @ (y < line), w @ y, gini], WANTED)


def _sampled(census: pd.DataFrame, draw: int) -> pd.DataFrame:
    """Each method's errors in each state, and whether its intervals cover."""
    expected = np.maximum(0.05 * census.groupby("state")["state"].transform("size"), 8)
    census = _informative(census, "lweekinc", "state", expected, np.random.default_rng([34, draw]))
    sample = census[census["sampled"]]
    income = np.exp(census["lweekinc"])
    line = income.quantile(0.15) * (1 - 1e-9)
    truth = {state: direct(own, line) for state, own in income.groupby(census["state"])}
    truth = pd.DataFrame(truth, INDICATORS).loc[WANTED].T.stack()
    own = {state: _weighted_direct(rows, line) for state, rows in sample.groupby("state")}
    found = {"direct": pd.DataFrame({"error": pd.DataFrame(own).T.stack() - truth})}
    formula = "lweekinc ~ educ + exper + I(exper**2) + (1 | state)"
    mixture = partial(LatentMixture.from_formula, formula, sample, n_components=2)
    for name, model in {
        "K = 1": RandomIntercept.from_formula(formula, sample, sampling_weights="weight"),
        "K = 2": mixture(sampling_weights="weight"),
        "K = 2, unweighted": mixture(),
    }.items():
        options = {"threshold": line, "observed": "sampled", "transform": np.exp, "draws": 200}
        table = model.fit(**SERIAL).group_estimates(WANTED, census, **options, **SERIAL)
        table = table.loc[truth.index]
        held = (table["lower"] <= truth) & (truth <= table["upper"])
        found[name] = pd.DataFrame({"error": table["estimate"] - truth, "covers": held * 1.0})
    return pd.concat(found, names=["method", "state", "indicator"])


def census(folder: Path) -> Iterator[dict]:
    if not (path := folder / "census2000.csv").exists():
        print(f"census2000.csv is not in {folder}, so it is left out.")
        return
    people = pd.read_csv(path)
    people = people[people.groupby("state")["state"].transform("size") >= 40]
    found = pd.concat(each(partial(_sampled, people), range(SAMPLES)))
    for name in WANTED:
        methods = found.xs(name, level="indicator").groupby("method", sort=False)
        errors = methods["error"].apply(lambda error: np.sqrt((error**2).mean()))
        for method, part in methods:
            yield {
                "indicator": name,
                "method": method,
                "bias": f"{part['error'].mean():.3g}",
                "error": f"{errors[method]:.3g}",
                "over direct": f"{errors[method] / errors['direct']:.2f}",
                "covered": "" if method == "direct" else f"{part['covers'].mean():.1%}",
            }


def _simulated(name: str, size: int, draw: int) -> pd.DataFrame:
    """One informative sample's errors in the parameters, and whether the intervals cover."""
    rng = np.random.default_rng([35, draw, size])
    truth = pd.Series(TRUTHS[name])
    g = np.repeat(np.arange(GROUPS), POPULATION * size)
    x, noise = rng.normal(size=(2, len(g)))
    y = truth.get("sigma_group", 0.0) * rng.normal(size=GROUPS)[g]
    if "x" in truth:
        y += truth["Intercept"] + truth["x"] * x + truth["sigma"] * noise
    else:
        first = rng.random(len(g)) < rng.beta(*np.exp(truth.filter(like="dirichlet")), GROUPS)[g]
        lines = (
            truth[f"comp{k}.Intercept"] + truth[f"comp{k}.x"] * x + truth[f"sigma{k}"] * noise
            for k in (1, 2)
        )
        y += np.where(first, *lines)
    people = _informative(pd.DataFrame({"y": y, "x": x, "g": g}), "y", "g", size, rng)
    formula = "y ~ x + (1 | g)" if "sigma_group" in truth else "y ~ x"
    options = {"data": people[people["sampled"]], "groups": "g", "sampling_weights": "weight"}
    if "x" in truth:
        fit = RandomIntercept.from_formula(formula, **options).fit(**SERIAL)
    else:
        model = LatentMixture.from_formula(formula, n_components=2, **options)
        fit = model.fit(start_params=truth, **SERIAL)
    return pd.DataFrame({"error": fit.params[truth.index] - truth, "covers": covers(fit, truth)})


def coverage() -> Iterator[dict]:
    for name, count in DATA_SETS.items():
        cells = {}
        for size in (5, 20, 50):
            found = pd.concat(each(partial(_simulated, name, size), range(count)))
            by_name = found.fillna({"covers": 0.0}).groupby(level=0, sort=False)
            table = by_name.agg({"error": "median", "covers": "mean"})
            cells[f"groups of {size}"] = table.apply(
                "{0.error:+.3f}, {0.covers:.1%}".format, axis=1
            )
        for parameter, row in pd.DataFrame(cells).iterrows():
            yield {"model": name, "of": parameter, "truth": TRUTHS[name][parameter], **row}


def _seconds(model: LatentMixture) -> float:
    start = time.process_time()
    model.fit(**SERIAL)
    return time.process_time() - start


def speed(folder: Path) -> Iterator[dict]:
    if not (path := folder / "census_survey.csv").exists():
        print(f"census_survey.csv is not in {folder}, so it is left out.")
        return
    data = pd.read_csv(path)
    for groups, intercept in ("state", False), ("psu", False), ("state", True):
        options = {"groups": groups, "random_intercept": intercept, "n_components": 3}
        seconds = []
        for name in (None, "weight"):
            model = LatentMixture.from_formula(
                "lweekinc ~ educ + exper", data, sampling_weights=name, **options
            )
            model.fit(n_starts=1, maxiter=2, **SERIAL)  # loads the kernels
            seconds.append(_seconds(model))
        yield {
            "groups": groups,
            "intercept": "yes" if intercept else "no",
            "unweighted": f"{seconds[0]:.1f} s",
            "weighted": f"{seconds[1]:.1f} s",
            "ratio": f"{seconds[1] / seconds[0]:.1f}",
        }


def _large_model(m: int) -> LatentMixture:
    """Three components in m groups of 20 rows, with weights that differ by up to three times."""
    model, data = scale.simulated(m, 20, 3, 3)
    weights = np.random.default_rng(1).uniform(1, 3, len(data))
    return LatentMixture.from_formula(
        model.formula, data, groups="g", n_components=3, sampling_weights=weights
    )


def _large(m: int) -> tuple[float, float]:
    _seconds(_large_model(12))  # loads the kernels
    return _seconds(_large_model(m)), scale.peak_gib()


def large() -> Iterator[dict]:
    for m in 2500, 10_000:
        seconds, peak = scale.apart(_large, m)
        yield {
            "rows": f"{20 * m:,}",
            "CPU time": f"{seconds:.0f} s",
            "for 1,000 rows": f"{50 * seconds / m:.2f} s",
            "peak, GiB": f"{peak:.2f}",
        }
