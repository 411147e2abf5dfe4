"""How often check() and the notes find a fault, and how often they raise a false alarm."""

import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from advice import right_model
from workers import SERIAL, each

from lmmformula import LatentMixture, RandomIntercept, families

GROUPS = 100
ROWS = 8  # of a group
WRONG_DATA_SETS = 40  # for each fault and model
RIGHT_DATA_SETS = 200
FAULTS = {  # what the truth has, and the check that should find it
    "a variance that differs by group": "spread by group",
    "effects that are correlated with a regressor": "group means",
    "a nested level that was left out": "outer level",
    "AR(1) errors of 0.7": "serial correlation",
    "a curve": "curve",
    "a spatial field that was left out": "neighbours",
}
# Words of the notes that say that a model is wrong, or name another.
ALARMS = "The residuals", "top-coded", "The components differ mainly", "alternatives()"


def surroundings(rng: np.random.Generator, groups: np.ndarray) -> dict[str, np.ndarray]:
    """Columns that a model does not use: a region, a position and a covariate of each group."""
    count = groups.max() + 1
    return {
        "region": (np.arange(count) // 5)[groups],
        "lon": rng.uniform(139, 140, count)[groups],
        "lat": rng.uniform(35, 36, count)[groups],
        "size": rng.lognormal(size=count)[groups],
    }


def panel(check: str, draw: int) -> pd.DataFrame:
    """A simulated panel from one regression with an intercept, and the fault that `check` finds."""
    rng = np.random.default_rng([37, draw])
    g = np.repeat(np.arange(GROUPS), ROWS)
    data = pd.DataFrame({"g": g, "t": np.tile(np.arange(ROWS), GROUPS), **surroundings(rng, g)})
    effects = rng.normal(size=GROUPS)
    errors = rng.normal(size=(GROUPS, ROWS))
    x = rng.normal(size=len(g)) + rng.normal(size=GROUPS)[g]
    mean = x
    if check == "spread by group":
        errors *= rng.lognormal(0, 0.5, (GROUPS, 1))
    elif check == "group means":
        means = np.bincount(g, x) / ROWS
        effects = 0.6 * means / means.std() + 0.8 * effects
    elif check == "outer level":
        effects = np.sqrt(0.5) * (effects + np.repeat(rng.normal(size=GROUPS // 5), 5))
    elif check == "serial correlation":
        for t in range(1, ROWS):
            errors[:, t] = 0.7 * errors[:, t - 1] + np.sqrt(1 - 0.7**2) * errors[:, t]
    elif check == "curve":
        x = np.exp(x / 2)
        mean = 2 * np.log(x)
    elif check == "neighbours":
        points = data[["lon", "lat"]].to_numpy()[::ROWS]
        covariance = np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / 0.3)
        effects = np.linalg.cholesky(covariance) @ rng.normal(size=GROUPS) + 0.4 * effects
    return data.assign(x=x, y=mean + effects[g] + errors.ravel())


def _detected(case: tuple[str, int, int]) -> tuple[bool, bool, bool]:
    """Whether the check is flagged, whether it comes first, and whether the fit has an alarm."""
    check, k, draw = case
    data = panel(check, draw)
    results = LatentMixture.from_formula("y ~ x + (1 | g)", data, n_components=k).fit(
        n_starts=1, **SERIAL
    )
    table = results.check(data, rng=draw)
    flagged = list(table.loc[table["flagged"], "check"])
    return check in flagged, flagged[:1] == [check], _has_alarm(results.notes)


def _has_alarm(notes: list[str]) -> bool:
    return any(words in note for note in notes for words in ALARMS)


def detection() -> Iterator[dict]:
    for fault, check in FAULTS.items():
        cases = [(check, 1, draw) for draw in range(WRONG_DATA_SETS)]
        flagged, first, noted = np.mean(each(_detected, cases), axis=0)
        yield {
            "the truth has": fault,
            "check": f"`{check}`",
            "flagged": f"{flagged:.0%}",
            "as the first row": f"{first:.0%}",
            "the fit has a note": f"{noted:.0%}",
        }


def other_right_model(draw: int) -> tuple[object, pd.DataFrame]:
    """A right model of a censored, ordered or inflated response, or of an informative sample."""
    rng = np.random.default_rng([38, draw])
    rows = 40 if draw % 5 == 4 else 8
    g = np.repeat(np.arange(80), rows)
    data = pd.DataFrame({"g": g, "year": np.tile(np.arange(rows), 80), **surroundings(rng, g)})
    x = rng.normal(size=len(g)) + 0.5 * rng.normal(size=80)[g]
    effects = 0.7 * rng.normal(size=80)[g]
    y = x + effects + rng.normal(size=len(g))
    kind = RandomIntercept
    options: dict = {}
    match draw % 5:
        case 0:
            y = np.minimum(y, 1.0)
            options = {"family": families.Censored("gaussian", upper=1.0)}
        case 1:
            y = np.digitize(x + effects + rng.logistic(size=len(g)), [-1.0, 0.0, 1.5])
            options = {"family": families.OrderedLogit()}
        case 2:
            kind = LatentMixture
            y = rng.poisson(np.exp(1 + x / 2)) * (rng.random(len(g)) < rng.beta(4, 2, 80)[g])
            options = {"family": "poisson", "inflate": 0, "n_components": 1}
        case 3:
            ends = rng.lognormal(0.5, 1.0, len(g))
            data["ended"] = np.exp(y) < ends
            y = np.minimum(np.exp(y), ends)
            options = {"family": families.Censored("lognormal", event="ended")}
        case 4:  # rows with a low response are three times as likely to be sampled
            data["w"] = np.where(y < -0.5, 1.0, 3.0)
            data = data.assign(x=x, y=y)[rng.random(len(g)) < 1 / data["w"]]
            given = {"n_components": 1, "sampling_weights": "w"}
            return LatentMixture.from_formula("y ~ x + (1 | g)", data, **given), data
    data = data.assign(x=x, y=y)
    return kind.from_formula("y ~ x", data, groups="g", **options), data


def _alarms(draw: int) -> tuple[list[str], bool]:
    """The checks that are flagged on a right model, and whether its fit has an alarm."""
    if draw % 4:
        model, data = right_model(draw - draw // 4 - 1)
        data = data.assign(**surroundings(np.random.default_rng(draw), data["g"].to_numpy()))
    else:
        model, data = other_right_model(draw // 4)
    options = {} if isinstance(model, RandomIntercept) else {"n_starts": 2}
    results = model.fit(**options, **SERIAL)
    table = results.check(data, rng=draw)
    return list(table.loc[table["flagged"], "check"]), _has_alarm(results.notes)


def false_alarms() -> Iterator[dict]:
    flagged, noted = zip(*each(_alarms, range(RIGHT_DATA_SETS)), strict=True)
    print(Counter(check for checks in flagged for check in checks))
    yield {
        "data sets": RIGHT_DATA_SETS,
        "with any check flagged": sum(map(bool, flagged)),
        "with a note": sum(noted),
    }


def speed(folder: Path) -> Iterator[dict]:
    """CPU time of the fit, and of what follows it, on the land prices of Tokyo."""
    if not (path := folder / "tokyo_land.csv").exists():
        print(f"tokyo_land.csv is not in {folder}, so it is left out.")
        return
    data = pd.read_csv(path).merge(pd.read_csv(folder / "tokyo_stations.csv"), how="left")
    given = {"formula": "price ~ far + walk", "groups": "station", "dirichlet": "~ T_std"}
    small = LatentMixture.from_formula(data=data[:500], n_components=2, **given)
    small.fit(**SERIAL).alternatives(**SERIAL)  # compiles
    model = LatentMixture.from_formula(data=data, **given)
    clock = [time.process_time()]
    results = model.fit(**SERIAL)
    clock.append(time.process_time())
    results.check(data)
    clock.append(time.process_time())
    best = results.alternatives(**SERIAL).iloc[0]
    clock.append(time.process_time())
    print(f"The best alternative has a BIC of {best['bic']:,.0f}: {best['change']}")
    names = "`fit()`", "`check(data)`", "`alternatives()`"
    yield {name: f"{seconds:.1f} s" for name, seconds in zip(names, np.diff(clock), strict=True)}
