"""Outer levels and a spatial field: held-out stations, coverage, time and memory."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scale
from accuracy import covers
from scipy.spatial.distance import cdist
from workers import SERIAL, each

from lmmformula import LatentMixture

LAND = "np.log(price) ~ far + walk + (1 | station)"
ON_MAP = {"spatial": ["lon", "lat"]}
EARNINGS = "lweekinc ~ educ + exper + I(exper**2)"
SAMPLES = 20
LINES = {"comp1.Intercept": -1.0, "comp1.x": 0.3, "comp2.Intercept": 1.5, "comp2.x": 1.0}
RELATIONS = {"outer level": {"outer_groups": "area"}, "field": {"spatial": ["east", "north"]}}
DATA_SETS = 73
SIZES = [  # the relation, the groups, and K
    ("outer level", 25_000, 2),
    ("outer level", 100_000, 2),
    ("field", 20_000, 1),
]


def _land(folder: Path) -> pd.DataFrame | None:
    paths = [folder / "tokyo_land.csv", folder / "tokyo_stations.csv"]
    if not all(path.exists() for path in paths):
        print(f"The files of Tokyo are not in {folder}, so they are left out.")
        return None
    return pd.read_csv(paths[0]).merge(pd.read_csv(paths[1]), on="station", how="left")


def _timed(formula: str, data: pd.DataFrame, **options: object) -> tuple:
    start = time.process_time()
    fit = LatentMixture.from_formula(formula, data, **options).fit(**SERIAL)
    return fit, time.process_time() - start


def held_out(folder: Path) -> Iterator[dict]:
    """A random fifth of the stations is held out whole."""
    if (land := _land(folder)) is None:
        return
    codes, stations = pd.factorize(land["station"])
    is_new = (np.random.default_rng(0).random(len(stations)) < 0.2)[codes]
    for k, options in ((3, {}), (1, ON_MAP), (3, ON_MAP)):
        fit = _timed(LAND, land[~is_new], n_components=k, **options)[0]
        yield {
            "Tokyo": f"K = {k}, " + ("with a field" if options else "unrelated stations"),
            "log score of new stations": f"{fit.log_score(land[is_new]).mean():.3f}",
            "log-likelihood of the rest": f"{fit.llf:.1f}",
        }


def speed(folder: Path) -> Iterator[dict]:
    if (land := _land(folder)) is None:
        return
    survey = pd.read_csv(folder / "census_survey.csv")
    census = pd.read_csv(folder / "census2000.csv")
    states = {"outer_groups": "state"}
    _timed(f"{EARNINGS} + (1 | psu)", survey[:600], n_components=3, **states)  # loads the kernels
    for name, formula, data, k, options in (
        ("census survey, units in states", f"{EARNINGS} + (1 | psu)", survey, 2, states),
        ("census survey, units in states", f"{EARNINGS} + (1 | psu)", survey, 3, states),
        ("census, pumas in states", f"{EARNINGS} + (1 | state:puma)", census, 1, states),
        ("census, pumas in states", f"{EARNINGS} + (1 | state:puma)", census, 2, states),
        ("Tokyo, field", LAND, land, 1, ON_MAP),
        ("Tokyo, field", LAND, land, 3, ON_MAP),
    ):
        plain, before = _timed(formula, data, n_components=k)
        fit, after = _timed(formula, data, n_components=k, **options)
        yield {
            "data": name,
            "K": k,
            "unrelated, seconds": f"{before:.2f}",
            "related, seconds": f"{after:.2f}",
            "ratio": f"{after / before:.1f}",
            "llf": f"{fit.llf:.3f}",
            "gain in llf": f"{fit.llf - plain.llf:.1f}",
        }


def _two_stage(census: pd.DataFrame, draw: int) -> pd.DataFrame:
    """A fifth of each state's pumas, at least two, and up to ten rows of each."""
    rng = np.random.default_rng([35, draw])
    pumas = census[["state", "puma"]].drop_duplicates()
    by_state = pumas.assign(key=rng.random(len(pumas))).groupby("state")["key"]
    chosen = pumas[by_state.rank() <= np.maximum((by_state.transform("size") / 5).round(), 2)]
    order = census.assign(key=rng.random(len(census))).groupby(["state", "puma"])["key"].rank()
    is_chosen = census.set_index(["state", "puma"]).index.isin(pd.MultiIndex.from_frame(chosen))
    census = census.assign(sampled=is_chosen & (order <= 10))
    income = np.exp(census["lweekinc"])
    line = income.quantile(0.15) * (1 - 1e-9)
    truth = pd.DataFrame({"below": income < line, "mean": income}).groupby(census["state"]).mean()
    truth = truth.stack()
    fit = _timed(f"{EARNINGS} + (1 | state/puma)", census[census["sampled"]], n_components=2)[0]
    options = {"threshold": line, "observed": "sampled", "transform": np.exp, "draws": 300}
    table = fit.group_estimates(["below", "mean"], census, by="state", **options, **SERIAL)
    table = table.loc[truth.index]
    held = (table["lower"] <= truth) & (truth <= table["upper"])
    return pd.DataFrame({"error": table["estimate"] - truth, "covers": 1.0 * held})


def two_stage(folder: Path) -> Iterator[dict]:
    if not (path := folder / "census2000.csv").exists():
        print(f"census2000.csv is not in {folder}, so it is left out.")
        return
    found = pd.concat(each(partial(_two_stage, pd.read_csv(path)), range(SAMPLES)))
    for indicator, own in found.groupby(level=1):
        yield {
            "indicator": {"below": "poverty rate", "mean": "mean income"}[indicator],
            "root mean squared error": f"{(own['error'] ** 2).mean() ** 0.5:.3g}",
            "coverage of 95%": f"{own['covers'].mean():.1%}",
        }


def _population(
    relation: str, n_groups: int, size: int, k: int, rng: np.random.Generator
) -> pd.DataFrame:
    """With an outer level, an area is five groups. With a field, each group is an area."""
    points = rng.random((n_groups, 2))
    area = np.arange(n_groups)
    if relation == "outer level":
        area //= 5
        shared = rng.normal(size=n_groups)[area]
    elif n_groups < 1000:
        shared = np.linalg.cholesky(np.exp(-cdist(points, points) / 0.1)) @ rng.normal(
            size=n_groups
        )
    else:  # by random waves, whose frequencies follow that covariance's spectrum
        waves = rng.normal(size=(2, 500)) / np.abs(rng.normal(size=500)) / 0.1
        shared = np.cos(points @ waves + rng.uniform(0, 2 * np.pi, 500)).sum(axis=1) / 250**0.5
    g = np.repeat(np.arange(n_groups), size)
    x = rng.normal(size=len(g))
    upper = (rng.random(len(g)) < rng.beta(2, 2, n_groups)[g]) | (k == 1)
    a1, b1, a2, b2 = LINES.values()
    y = np.where(upper, rng.normal(a2 + b2 * x, 0.8), rng.normal(a1 + b1 * x, 0.6))
    y += (0.5 * shared + 0.3 * rng.normal(size=n_groups))[g]
    columns = {"g": g, "area": area[g], "east": points[g, 0], "north": points[g, 1]}
    return pd.DataFrame({"y": y, "x": x, **columns})


def _covered(relation: str, draw: int) -> pd.Series:
    """A quarter of the areas have no sample. The others give 6 of their groups' 30 rows."""
    rng = np.random.default_rng([36, draw])
    people = _population(relation, 200, 30, 2, rng)
    is_seen = people["area"] % 4 > 0
    if relation == "outer level":
        is_seen &= people["g"] % 5 < 4
    people["sampled"] = is_seen & (people.index % 30 < 6)
    sample = people[people["sampled"]]
    options = {"n_components": 2, **RELATIONS[relation]}
    fit = LatentMixture.from_formula("y ~ x + (1 | g)", sample, **options).fit(n_starts=1, **SERIAL)
    table = fit.group_estimates("mean", people, by="area", observed="sampled", draws=200, **SERIAL)
    table = table.droplevel("indicator")
    truth = people.groupby("area")["y"].mean()
    held = ((table["lower"] <= truth) & (truth <= table["upper"])).groupby(table["n"] > 0).mean()
    areas = {"means of sampled areas": held[True], "means of unsampled areas": held[False]}
    return pd.concat([covers(fit, pd.Series(LINES)), pd.Series(areas)])


def coverage() -> Iterator[dict]:
    for relation in RELATIONS:
        found = pd.DataFrame(each(partial(_covered, relation), range(DATA_SETS)))
        yield {"K = 2": relation, **{name: f"{found[name].mean():.1%}" for name in found}}


def _at_scale(relation: str, n_groups: int, k: int) -> tuple:
    rng = np.random.default_rng(37)
    options = {"n_components": k, **RELATIONS[relation]}
    _timed("y ~ x + (1 | g)", _population(relation, 100, 4, k, rng), **options)
    fit, seconds = _timed("y ~ x + (1 | g)", _population(relation, n_groups, 4, k, rng), **options)
    spreads = fit.params.filter(regex="sigma_|range")
    return seconds, scale.peak_gib(), fit.converged and fit.bse.notna().all(), spreads


def at_scale() -> Iterator[dict]:
    for relation, n_groups, k in SIZES:
        seconds, peak, sound, spreads = scale.apart(_at_scale, relation, n_groups, k)
        yield {
            "relation": relation,
            "groups of 4 rows": f"{n_groups:,}",
            "K": k,
            "seconds": f"{seconds:.0f}",
            "peak GiB": f"{peak:.2f}",
            "converged, with errors": sound,
            "spreads (0.3, 0.5) and range (0.1)": ", ".join(f"{value:.3f}" for value in spreads),
        }
