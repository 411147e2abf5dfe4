"""Questions about areas: coverage of differences and ranks, and the draws' Monte Carlo error."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from workers import SERIAL, each

from lmmformula import LatentMixture, RandomIntercept

LINE = 2.0
AREAS = 50
ROWS = 60  # in each area and year
DATA_SETS = {1: 40, 2: 120}  # by K
SEEDS = 8  # over which the Monte Carlo error is measured


def _population(k: int, rng: np.random.Generator) -> pd.DataFrame:
    """Simulated incomes in two years, of which each area has from 0 to 15 in the sample."""
    area = np.repeat(np.arange(AREAS), 2 * ROWS)
    data = pd.DataFrame({"area": area, "year": np.arange(len(area)) % 2})
    data["x"] = rng.normal(size=len(area))
    is_high = (rng.random(len(area)) < rng.beta(2, 2, AREAS)[area]) & (k > 1)
    log = 0.6 + 0.3 * data["x"] + 0.15 * data["year"] + rng.normal(0, 0.3, AREAS)[area]
    data["y"] = rng.lognormal(log + 1.2 * is_high, np.where(is_high, 0.3, 0.45))
    data["seen"] = np.arange(len(area)) % (2 * ROWS) < rng.integers(0, 16, AREAS)[area]
    return data


def _answers(case: tuple[int, int]) -> pd.DataFrame:
    """For each area and indicator: whether each interval holds the truth, and the lowest tenth."""
    k, number = case
    data = _population(k, np.random.default_rng([36, k, number]))
    model = LatentMixture.from_formula(
        "y ~ x + year + (1 | area)", data[data["seen"]], family="lognormal", n_components=k
    )
    fit = model.fit(n_starts=1, **SERIAL)
    options = {"threshold": LINE, "observed": "seen", "draws": 400, **SERIAL}
    by_area = fit.group_draws(["mean", "below"], data, **options)
    by_year = fit.group_draws(["mean", "below"], data, by=["area", "year"], **options)
    values = pd.DataFrame({"mean": data["y"], "below": data["y"] < LINE})
    truth = values.groupby(data["area"]).mean()
    yearly = values.groupby([data["year"], data["area"]]).mean()
    pairs = pd.concat([by_area.contrast(a, (a + 1) % AREAS) for a in range(AREAS)])

    def holds(table: pd.DataFrame, true: pd.DataFrame) -> np.ndarray:
        true = true.to_numpy().ravel()
        return (table["lower"].to_numpy() - 1e-9 <= true) & (true <= table["upper"] + 1e-9)

    ties = truth.rank(method="max") - truth.rank(method="min") + 1
    found = {
        "contrast": holds(pairs, truth - np.roll(truth, -1, axis=0)),
        "change": holds(by_year.change("year", 0, 1), yearly.loc[1] - yearly.loc[0]),
        "rank": holds(by_area.ranks(), truth.rank()),
        "chance": by_area.prob_lowest(0.1),
        "is lowest": ((AREAS // 10 + 1 - truth.rank(method="min")) / ties).clip(0, 1).stack(),
    }
    return pd.DataFrame({name: np.asarray(v) for name, v in found.items()}, by_area.values.columns)


def coverage() -> Iterator[dict]:
    for k, count in DATA_SETS.items():
        found = pd.concat(each(_answers, [(k, number) for number in range(count)]))
        for name, own in found.groupby(level="indicator", sort=False):
            bins = own.groupby(pd.cut(own["chance"], [-1, 0.05, 0.15, 0.3, 0.5, 1]), observed=True)
            pairs = bins[["chance", "is lowest"]].mean().to_numpy()
            yield {
                "K": k,
                "indicator": name,
                **{
                    column: f"{own[column].mean():.1%}" for column in ("contrast", "change", "rank")
                },
                "chance of the lowest tenth, and the share that were": ", ".join(
                    f"{chance:.2f} / {share:.2f}" for chance, share in pairs
                ),
            }


def _errors(case: tuple[str, int, float]) -> dict:
    """The draws' correlation along a chain, and the spread of an estimate between seeds."""
    effects, size, gap = case
    rng = np.random.default_rng([36, size])
    g = np.repeat(np.arange(40), size)
    is_high = rng.random(len(g)) < rng.beta(1, 1, 40)[g]
    y = rng.normal(gap * is_high + rng.normal(0, 0.5, 40)[g] * bool(effects))
    model = LatentMixture.from_formula(
        f"y ~ 1{effects}", {"y": y, "g": g}, groups="g", n_components=2
    )
    fit = model.fit(n_starts=1, **SERIAL)
    runs = np.array(
        [fit.group_draws("mean", at={}, draws=500, rng=r, **SERIAL).values for r in range(SEEDS)]
    )
    z = stats.zscore(runs, axis=1)
    largest = max((z[:, lag:] * z[:, :-lag]).mean() for lag in range(1, 21))
    ratio = runs.mean(axis=1).var(axis=0, ddof=1).mean() / (runs.var(axis=1).mean() / 500)
    return {
        "model": "weights and intercept" if effects else "weights",
        "rows in a group": size,
        "components apart, in sigmas": gap,
        "correlation of a chain's successive draws": f"{largest:.2f}",
        "error over se / sqrt(draws)": f"{np.sqrt(ratio):.1f}",
    }


def monte_carlo_error() -> Iterator[dict]:
    cases = [(e, n, gap) for e in ("", " + (1 | g)") for n in (8, 60) for gap in (1.5, 4.0)]
    yield from each(_errors, cases)


def speed(folder: Path) -> Iterator[dict]:
    data = pd.read_csv(folder / "tokyo_land.csv")
    formula = "np.log(price) ~ far + walk + (1 | station)"
    models = {
        "K = 3 with an intercept": LatentMixture.from_formula(formula, data, n_components=3),
        "one regression": RandomIntercept.from_formula(formula, data),
    }
    for name, model in models.items():
        fit = model.fit()
        start = time.process_time()
        draws = fit.group_draws("mean", at={"far": 200, "walk": 800}, **SERIAL)
        drawn = time.process_time()
        draws.ranks()
        draws.prob_lowest(0.1)
        ratio = (time.process_time() - drawn) / (drawn - start)
        yield {"model": name, "ranks and the lowest tenth, over the draws": f"{ratio:.2f}"}
