"""Write the saved files that the current format lacks, from simulated data.

It never replaces a file: those that exist stand for what a release wrote.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))

from helpers import (  # noqa: E402
    FEATURES,
    MODELS,
    POWERS,
    RELATED,
    ROW_WEIGHTS,
    SLOPES,
    SPELLINGS,
    STRATIFIED,
    clustered,
    surveyed,
    with_slopes,
)
from related_data import related  # noqa: E402

from lmmformula.storage.archive import FORMAT  # noqa: E402


def numbers(results, new):
    found = {
        "llf": results.llf,
        "bic": results.bic,
        "params": results.params.to_numpy().tolist(),
        "log_score": results.log_score(new).tolist(),
        "resid": results.resid[:5].tolist(),
    }
    if hasattr(results, "bse"):
        found |= {
            "bse": results.bse.tolist(),
            "names": list(results.params.index),
            "nobs": results.nobs,
            "cov_type": results.cov_type,
            "mean": results.predict(new).tolist(),
        }
    if hasattr(results, "random_effects"):
        found |= {
            "random_effects": results.random_effects.to_numpy().tolist(),
            "cov_re": results.cov_re.to_numpy().tolist(),
        }
    return found


def fit_models():
    """Each model, with the transforms that keep a state."""
    data = clustered(m=12, n=15).assign(g=lambda d: "駅" + d.g.astype(str))
    formula = "y ~ center(x) + C(kind) + bs(z, df=3) + I(np.exp(x / 4))"
    fits = {
        name: model.from_formula(formula, data, **options).fit()
        for name, (model, options) in MODELS.items()
    }
    return fits, data.iloc[[0, 40, 170]].assign(g=["駅0", "駅2", "new"])


def fit_features():
    """Intercepts, weights, clustered errors, bounds, and the kinds of component."""
    data, rng = clustered(m=16, n=12), np.random.default_rng(1)
    intercept, n_rows = rng.normal(size=16)[data.g], len(data)
    liking = data.x - data.z + rng.logistic(size=n_rows)
    data = data.assign(
        y=data.y + intercept,
        pw=1 + data.g % 3 / 2,
        n=rng.integers(1, 4, n_rows),
        visits=1 + rng.poisson(np.exp(0.3 * data.x + 0.6 * intercept)),
        cap=15.0 + data.g % 2,
        spent=lambda d: np.minimum(data.y + 10, d.cap) * (rng.random(n_rows) > 0.2),
        low=np.floor(data.y).where(data.y > -2),
        high=np.maximum(np.floor(data.y) + 1, -2),
        rating=pd.cut(liking, [-np.inf, -1, 0, 1, np.inf], labels=["poor", "fair", "good", "fine"]),
    )
    ways = pd.DataFrame({"region": data.g // 2, "sector": data.g % 2})
    errors = {
        name: {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
        for name, groups in {"survey": ways.region, "counts": ways}.items()
    }
    fits = {
        name: model.from_formula(formula, data, **options).fit(n_jobs=1, **errors.get(name, {}))
        for name, (model, formula, options) in FEATURES.items()
    }
    rows = [0, data.spent.argmin(), data.spent.argmax(), data.low.isna().argmax()]
    return fits, data.iloc[rows].assign(g=lambda d: [*d.g[:-1], 99])


def fit_slopes():
    data = with_slopes(m=30, sizes=(4, 7))
    data["visits"] = np.random.default_rng(1).poisson(np.exp(data.y / 2))
    fits = {
        name: model.from_formula(formula, data, **options).fit(n_jobs=1)
        for name, (model, formula, options) in SLOPES.items()
    }
    return fits, data.iloc[[0, 40, 100]].assign(g=[0, 2, 99])


def fit_spellings():
    data = with_slopes(m=30, sizes=(5, 9), seed=2)
    rng = np.random.default_rng(2)
    data = data.assign(
        visits=rng.poisson(np.exp(data.y / 2)),
        spent=(data.y + 10) * (rng.random(len(data)) > 0.2),
        rating=np.digitize(data.y + rng.logistic(size=len(data)), [0, 1, 2]),
        pw=1 + data.g % 3 / 2,
    )
    fits = {
        name: model.from_formula(formula, data, **options).fit(n_jobs=1)
        for name, (model, formula, options) in SPELLINGS.items()
    }
    return fits, data.iloc[[0, 40, 100]].assign(g=[0, 2, 99])


def fit_powers():
    data = with_slopes(m=30, sizes=(4, 7))
    data["income"] = (data.y / 2 + 5) ** 2
    fits = {
        name: model.from_formula(formula, data, **options).fit(n_jobs=1)
        for name, (model, formula, options) in POWERS.items()
    }
    return fits, data.iloc[[0, 40, 100]].assign(g=[0, 2, 99])


def fit_stratified():
    """A subpopulation, with empty sampling units and a stratum of one unit."""
    data = surveyed().query("psu > 0")
    designs = {"stratified": {"groups": "number"}, "stratified-groups": {}}
    fits = {
        name: model.from_formula(formula, data, subset=data.psu % 7 > 0, **options).fit(
            cov_kwds=designs[name] | {"strata": "h", "single_psu": "center"}, n_jobs=1
        )
        for name, (model, formula, options) in STRATIFIED.items()
    }
    return fits, data.iloc[[0, 40, 100]]


def fit_row_weights():
    data = with_slopes(m=30, sizes=(5, 9), seed=3)
    data = data.assign(pw=1 + data.g % 3 / 2, wt=np.where(data.y < 1, 10.0, 25.0))
    fits = {
        name: model.from_formula(formula, data, **options).fit(n_jobs=1)
        for name, (model, formula, options) in ROW_WEIGHTS.items()
    }
    return fits, data.iloc[[0, 40, 100]].assign(g=[0, 2, 99])


def fit_related():
    data = related(3, 12, 4, 5, gap=2.5, field=0.6)
    data["y"] += 0.3 * data.x * np.random.default_rng(3).normal(size=48)[data.g]
    fits = {
        name: model.from_formula(formula, data, **options).fit(n_jobs=1)
        for name, (model, formula, options) in RELATED.items()
    }
    return fits, data.iloc[[0, 40, 100]].assign(g=[0, 98, 99], area=[0, 2, 99])


def write(index, fit_all):
    """The files of one set of fits, and their numbers in `index`, unless that is there."""
    if index.exists():
        return
    fits, new = fit_all()
    expected = {"newdata": new.to_dict("list")}
    expected |= {name: numbers(results, new) for name, results in fits.items()}
    text = json.dumps(expected) + "\n"
    for name, results in fits.items():
        with (HERE / f"{name}-{FORMAT}.lmm").open("xb") as file:
            results.save(file)
        results.remove_data()
        with (HERE / f"{name}-{FORMAT}-without-data.pickle").open("xb") as file:
            pickle.dump(results, file, protocol=4)
    index.write_text(text, encoding="utf-8")


write(HERE / f"expected-{FORMAT}.json", fit_models)
write(HERE / f"expected-{FORMAT}-features.json", fit_features)
write(HERE / f"expected-{FORMAT}-slopes.json", fit_slopes)
write(HERE / f"expected-{FORMAT}-spellings.json", fit_spellings)
write(HERE / f"expected-{FORMAT}-powers.json", fit_powers)
write(HERE / f"expected-{FORMAT}-stratified.json", fit_stratified)
write(HERE / f"expected-{FORMAT}-row-weights.json", fit_row_weights)
write(HERE / f"expected-{FORMAT}-related.json", fit_related)
