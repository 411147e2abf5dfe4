"""Right models of many shapes, wide designs, and tables of frequencies."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import speed
from scipy.stats import poisson

from lmmformula import GlobalMixture, LatentMixture, RandomIntercept

GUNS = "np.log(violent) ~ law + np.log(prisoners) + afam + male + np.log(income) + np.log(density)"
SHAPES = [  # the model, its family, the groups, their fewest and most rows, and the random effects
    (LatentMixture, "gaussian", 150, 1, 7, ""),
    (LatentMixture, "gaussian", 30, 20, 60, ""),
    (LatentMixture, "lognormal", 60, 8, 8, " + (1 | g)"),
    (LatentMixture, "poisson", 80, 5, 15, ""),
    (LatentMixture, "binomial", 80, 15, 25, ""),
    (GlobalMixture, "gaussian", 50, 12, 12, ""),
    (GlobalMixture, "gaussian", 100, 6, 6, " + (x | g)"),
    (GlobalMixture, "gamma", 0, 0, 0, ""),
    (RandomIntercept, "gaussian", 200, 2, 5, " + (1 | g)"),
    (RandomIntercept, "poisson", 40, 10, 10, " + (x | g)"),
]


def right_model(draw: int) -> tuple[GlobalMixture | LatentMixture | RandomIntercept, pd.DataFrame]:
    """With its simulated data, which have a period that does not matter, and often a factor."""
    kind, family, m, fewest, most, effects = SHAPES[draw % len(SHAPES)]
    rng, k = np.random.default_rng([26, draw]), 1 if kind is RandomIntercept else 2 + draw // 10 % 2
    sizes = rng.integers(fewest, most + 1, m) if m else np.ones(800, int)
    g, year = np.repeat(np.arange(len(sizes)), sizes), np.concatenate([*map(np.arange, sizes)])
    x, level = rng.normal(size=len(g)) + 0.1 * year, rng.integers(6, size=len(g))
    pi = rng.dirichlet(np.full(k, 0.8 if kind is LatentMixture else 1e-3 if m else 1e3), len(sizes))
    z = (pi[g].cumsum(axis=1)[:, :-1] < rng.random((len(g), 1))).sum(axis=1)
    has_factor, scale = draw // 20 % 2, 2.0 if family in ("gaussian", "binomial") else 0.7
    eta = 1.5 * z + rng.normal(0, 0.4, k)[z] * x + has_factor * rng.normal(0, 0.5, (k, 6))[z, level]
    b = rng.normal(0, [0.4 * bool(effects), 0.2 * ("x" in effects)], (len(sizes), 2))[g]
    eta = scale * (eta + b[:, 0] + b[:, 1] * x)
    y = {
        "gaussian": lambda: rng.normal(eta + 2 * (draw % 4), rng.uniform(0.6, 1.2, k)[z]),
        "lognormal": lambda: rng.lognormal(eta, 0.3),
        "gamma": lambda: rng.gamma(10, np.exp(eta) / 10),
        "poisson": lambda: rng.poisson(np.exp(1 + eta)),
        "binomial": lambda: 1 * (eta - 2 > rng.logistic(size=len(g))),
    }[family]()
    data = pd.DataFrame({"y": y, "x": x, "level": level, "g": g, "year": 2000 + year})
    options = {"groups": "g"} if m else {}
    options |= {} if kind is RandomIntercept else {"n_components": k}
    formula = "y ~ x" + " + C(level)" * has_factor + effects
    return kind.from_formula(formula, data, family=family, **options), data


def panel(folder: Path) -> Iterator[dict]:
    if not (path := folder / "guns.csv").exists():
        print(f"guns.csv is not in {folder}, so it is left out.")
        return
    data = pd.read_csv(path)
    theirs = speed.flexmix(GlobalMixture.from_formula(f"{GUNS} + C(year)", data))[0]
    for name, common in (("in every component", None), ("shared", "~ C(year)")):
        model = LatentMixture.from_formula(f"{GUNS} + C(year)", data, groups="state", common=common)
        model.fit(n_starts=1, maxiter=1, progress=False)  # compiles
        runs = [speed.timed_bic(model, seed) for seed in range(5)]
        seconds, bic = np.transpose(runs)
        yield {
            "year effects": name,
            "stepFlexmix": f"{theirs:.1f} s",
            "LatentMixture": f"{seconds.mean():.1f} s",
            "ratio": f"{theirs / seconds.mean():.1f}",
            "BIC: median (range)": f"{np.median(bic):.0f} ({bic.min():.0f} to {bic.max():.0f})",
        }


def frequencies() -> Iterator[dict]:
    """Simulated counts from two Poisson classes, in a table of fifty rows."""
    table = pd.DataFrame({"y": np.tile(np.arange(10), 5), "x": np.repeat(np.arange(5) / 4, 10)})
    chance = sum(
        w * poisson.pmf(table["y"], m * np.exp(0.3 * table["x"])) for w, m in ((0.6, 0.8), (0.4, 3))
    )
    for total in (1000, 2_000_000, 300_000_000):
        table["n"] = 1 + np.random.default_rng(0).multinomial(total - 50, chance / chance.sum())
        model = GlobalMixture.from_formula("y ~ x", table, family="poisson", freq_weights="n")
        model.fit(n_starts=1, maxiter=1, progress=False)  # compiles
        seconds, fit = speed.timed(model, 3)
        yield {"sum of the counts": f"{total:,}", "K": fit.n_components, "time": f"{seconds:.2f} s"}
