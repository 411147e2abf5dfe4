"""The random intercept: its maxima and speed, and its intervals and choice of K in simulations."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import speed
from accuracy import DRAWS, coverage_rows, covers
from cases import Case, available
from seeds import outcome
from workers import SERIAL, each

from lmmformula import LatentMixture

SEEDS = 5
FULL_SEEDS = 4  # for the search over all K, which takes minutes
CHOICES = 30  # draws on which K is chosen
# The best log-likelihoods of four starts by another algorithm, with no Dirichlet covariates.
REFERENCE = {
    ("state output", 2): 1533.236,
    ("cigarettes", 2): 1554.716,
    ("Tokyo", 3): -2487.559,
    ("sleep", 2): -870.509,
    ("wages", 2): -1245.153,
    ("wages", 3): -1022.933,
    ("PSID", 3): 1522.976,
}
TRUTH = pd.Series(
    {
        "comp1.Intercept": 0.5,
        "comp1.x": -0.5,
        "sigma1": 0.5,
        "comp2.Intercept": 2.0,
        "comp2.x": 0.5,
        "sigma2": 0.3,
        "sigma_group": 0.6,
        "dirichlet1.Intercept": 0.0,
        "dirichlet2.Intercept": 0.4,
    }
)


def _llf(model: LatentMixture, seed: int) -> float:
    return model.fit(rng=seed, **SERIAL).llf


def maxima(folder: Path) -> Iterator[dict]:
    found = available(folder)
    for (name, k), floor in REFERENCE.items():
        if name in found:
            case, data = found[name]
            model = case._replace(dirichlet="~ 1").latent(
                data, n_components=k, random_intercept=True
            )
            llfs = each(partial(_llf, model), range(SEEDS))
            ends = {"lowest": min(llfs), "highest": max(llfs), "reference": floor}
            yield {"data": name, "K": k} | {key: f"{llf:.3f}" for key, llf in ends.items()}


def _large(folder: Path) -> dict[str, tuple[Case, pd.DataFrame]]:
    """The two files with the most clusters, or else the bundled one."""
    found = available(folder)
    names = [name for name in ("PSID", "Tokyo") if name in found] or ["Sacramento"]
    return {name: found[name] for name in names}


def agreement(folder: Path) -> Iterator[dict]:
    for name, (case, data) in _large(folder).items():
        model = case.latent(data, random_intercept=True)
        ends = each(partial(outcome, model), range(FULL_SEEDS))
        cells = {f"seed {seed}": f"{bic:.1f} ({k})" for seed, (k, bic, _) in enumerate(ends)}
        yield {"data": name, **cells}


def against_flexmix(folder: Path) -> Iterator[dict]:
    for name, (case, data) in _large(folder).items():
        case.latent(data[:300], n_components=5, random_intercept=True).fit(n_starts=1, maxiter=1)
        row, theirs = {"data": name}, speed.flexmix_on(folder, name)[0]
        for label, k in {"K = 3": 3, "K = 1 to 8": range(1, 9)}.items():
            seconds, fit = speed.timed(case.latent(data, n_components=k, random_intercept=True), 1)
            row[label] = speed.cell(seconds, fit.n_components, fit.llf)
            row[f"{label}, over stepFlexmix"] = f"{seconds / theirs:.2f}"
        yield row


def _simulated(family: str, draw: int, n_components: object) -> LatentMixture:
    """100 clusters of 4 to 12 rows."""
    rng, t = np.random.default_rng([10, draw]), TRUTH
    g = np.repeat(np.arange(100), rng.integers(4, 13, 100))
    x = rng.normal(size=len(g))
    first = rng.random(len(g)) < rng.beta(*np.exp(t.filter(like="dirichlet")), 100)[g]
    lines = (t[f"comp{k}.Intercept"] + t[f"comp{k}.x"] * x for k in (1, 2))
    eta = np.where(first, *lines) + t["sigma_group"] * rng.normal(size=100)[g]
    sigma = np.where(first, t["sigma1"], t["sigma2"])
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, sigma)
    options = {"family": family, "n_components": n_components, "random_intercept": True}
    return LatentMixture.from_formula("y ~ x", {"y": y, "x": x, "g": g}, groups="g", **options)


def _covers(family: str, draw: int) -> pd.Series:
    fit = _simulated(family, draw, 2).fit(**SERIAL)
    return covers(fit, TRUTH[fit.params.index])


def _chosen(family: str, draw: int) -> int:
    return _simulated(family, draw, [1, 2, 3, 4]).fit(**SERIAL).n_components


def coverage() -> Iterator[dict]:
    for family in ("gaussian", "poisson"):
        yield from coverage_rows(
            f"simulated {family}", each(partial(_covers, family), range(DRAWS))
        )


def choice() -> Iterator[dict]:
    for family in ("gaussian", "poisson"):
        ks = each(partial(_chosen, family), range(CHOICES))
        yield {"design": f"simulated {family}"} | {f"K = {k}": ks.count(k) for k in (1, 2, 3, 4)}
