"""Random slopes: predictions, maxima and speed; in simulations, intervals and the choice of K."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import speed
from accuracy import DRAWS, coverage_rows, covers
from cases import available
from workers import SERIAL, each

from lmmformula import GlobalMixture, LatentMixture, RandomIntercept

SEEDS = 5
CHOICES = 10  # draws on which K is chosen
# Every term that varies within clusters.
TERMS = {
    "Sacramento": "np.log(sqft)",
    "wages": "exper",
    "Ames": "np.log(area) + built",
    "Tokyo": "far + walk",
    "cigarettes": "np.log(price/cpi) + np.log(ndi/cpi)",
    "PSID": "experience + I(experience**2) + union",
}
# The best of ten starts of lcmm 1.8.1.1's hlme, and their seconds on one core, by K and re_cov.
HLME = {(2, "full"): (-2143.411, 11.7), (3, "by_component"): (-2132.323, 59.0)}
TRUTH = pd.Series(
    {
        "comp1.Intercept": 0.5,
        "comp1.x": -0.5,
        "sigma1": 0.5,
        "comp2.Intercept": 2.0,
        "comp2.x": 0.5,
        "sigma2": 0.3,
        "sigma_group": 0.6,
        "sigma_group.x": 0.3,
        "corr_group.Intercept.x": 0.3,
        "dirichlet1.Intercept": 0.0,
        "dirichlet2.Intercept": 0.4,
    }
)


def _scores(folder: Path, name: str) -> dict:
    case, data = available(folder)[name]
    is_test = np.random.default_rng(0).random(len(data)) < 0.2
    train, test = data[~is_test], data[is_test]
    test, case = test[test[case.groups].isin(train[case.groups])], case._replace(dirichlet="~ 1")
    slopes = {"re_formula": f"~ {TERMS[name]}"}
    mixed = RandomIntercept.from_formula(case.formula, train, groups=case.groups, **slopes)
    mixture = case.latent(train, n_components=3, **slopes).fit(**SERIAL)
    return {
        "data": name,
        "mixed model": f"{mixed.fit().log_score(test).mean():.3f}",
        "K = 3 with slopes": f"{mixture.log_score(test).mean():.3f}",
        "its llf_mcse": f"{mixture.llf_mcse:.2f}",
    }


def held_out(folder: Path) -> list[dict]:
    return each(partial(_scores, folder), [name for name in TERMS if name in available(folder)])


def against_flexmix(folder: Path) -> Iterator[dict]:
    for name, (case, data) in available(folder).items():
        if name in ("PSID", "Tokyo"):
            options = {"n_components": 3, "re_formula": "~ " + TERMS[name].removesuffix(" + union")}
            case.latent(data[:300], **options).fit(n_starts=1, maxiter=1, progress=False)
            theirs = speed.flexmix_on(folder, name)[0]
            seconds, fit = speed.timed(case.latent(data, **options), 2)
            yield {
                "data": name,
                "K = 3, three terms": speed.cell(seconds, 3, fit.llf),
                "over stepFlexmix": f"{seconds / theirs:.2f}",
            }


def growth(folder: Path) -> Iterator[dict]:
    if "wages" not in (found := available(folder)):
        return
    for (k, re_cov), (floor, theirs) in HLME.items():
        model = GlobalMixture.from_formula(
            "log_wage ~ exper + (exper | person)",
            found["wages"][1],
            common="~ school",
            common_shape=True,
            n_components=k,
            re_cov=re_cov,
        )
        model.fit(n_starts=1, maxiter=1, progress=False)
        seconds, llfs = zip(*(speed.timed_llf(model, seed) for seed in range(SEEDS)), strict=True)
        yield {
            "K": k,
            "re_cov": re_cov,
            "hlme": f"{floor:.3f}",
            "lowest of 5 seeds": f"{min(llfs):.3f}",
            "seconds": f"{np.mean(seconds):.1f}",
            "hlme's seconds": theirs,
            "ratio": f"{np.mean(seconds) / theirs:.3f}",
        }


def _simulated(family: str, draw: int, n_components: object) -> LatentMixture:
    """100 clusters of 4 to 12 rows."""
    rng, t = np.random.default_rng([11, draw]), TRUTH
    g = np.repeat(np.arange(100), rng.integers(4, 13, 100))
    x, r = rng.normal(size=len(g)), t["corr_group.Intercept.x"]
    b = rng.multivariate_normal([0, 0], [[1, r], [r, 1]], 100)[g]
    first = rng.random(len(g)) < rng.beta(*np.exp(t.filter(like="dirichlet")), 100)[g]
    lines = (t[f"comp{k}.Intercept"] + t[f"comp{k}.x"] * x for k in (1, 2))
    eta = np.where(first, *lines) + t["sigma_group"] * b[:, 0] + t["sigma_group.x"] * b[:, 1] * x
    sigma = np.where(first, t["sigma1"], t["sigma2"])
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, sigma)
    options = {"family": family, "n_components": n_components}
    return LatentMixture.from_formula("y ~ x + (x | g)", {"y": y, "x": x, "g": g}, **options)


def _covers(family: str, draw: int) -> pd.Series:
    """The climb begins at the truth, since a search of every draw would take an hour."""
    model = _simulated(family, draw, 2)
    truth = TRUTH[model.param_names]
    return covers(model.fit(start_params=truth, **SERIAL), truth)


def _chosen(family: str, draw: int) -> tuple[int, bool]:
    """K, and whether the search of K = 2 ends where the climb from the truth does."""
    fit, model = _simulated(family, draw, [1, 2, 3]).fit(**SERIAL), _simulated(family, draw, 2)
    climbed = model.fit(start_params=TRUTH[model.param_names], **SERIAL)
    return fit.n_components, abs(fit.candidates[2].llf - climbed.llf) < 0.5


def coverage() -> Iterator[dict]:
    for family in ("gaussian", "poisson"):
        hits = each(partial(_covers, family), range(DRAWS))
        yield from coverage_rows(f"simulated {family}", hits)


def choice() -> Iterator[dict]:
    for family in ("gaussian", "poisson"):
        ks, same = zip(*each(partial(_chosen, family), range(CHOICES)), strict=True)
        counts = {f"K = {k}": ks.count(k) for k in (1, 2, 3)}
        yield {
            "design": f"simulated {family}",
            **counts,
            "same maximum as from the truth": sum(same),
        }
