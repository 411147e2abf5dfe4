"""Exact values, and R flexmix's maxima, on real data."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, needs_shared, reference, shared_data
from numpy.testing import assert_allclose

from lmmformula import GlobalMixture, LatentMixture

pytestmark = [needs_shared, pytest.mark.filterwarnings("ignore::lmmformula.BoundaryWarning")]
ENTRIES = reference()


def build(entry):
    options = {key: entry[key] for key in ("groups", "dirichlet", "family", "n_components")}
    return LatentMixture.from_formula(entry["formula"], shared_data(entry["data"]), **options)


@pytest.mark.parametrize("name", ENTRIES)
def test_values_at_the_reference_parameters(name):
    entry = ENTRIES[name]
    model = build(entry)
    assert model.loglike(entry["params"], return_mcse=True) == (
        pytest.approx(entry["llf"], abs=1e-4),
        0,
    )
    fit = model.fit(start_params=entry["params"])
    weights = fit.posterior_pi.rename(str)
    assert_allclose(
        weights.loc[list(entry["posterior_pi"])], list(entry["posterior_pi"].values()), atol=0.005
    )
    if "bse" in entry:
        assert_allclose(fit.bse, pd.Series(entry["bse"]), rtol=0.02)


@pytest.mark.parametrize("name", ENTRIES)
def test_default_fits_reach_the_maximum_and_flexmix(name):
    entry = ENTRIES[name]
    fits = [build(entry).fit(rng=seed, n_jobs=1) for seed in range(5)]
    for fit in fits:
        assert fit.converged and fit.llf_mcse <= 0.1 and fit.llf > entry["llf"] - 0.05
    for kind, llf in entry.get("flexmix_llf", {}).items():
        simpler = GlobalMixture.from_formula(
            entry["formula"],
            shared_data(entry["data"]),
            family=entry["family"],
            n_components=entry["n_components"],
            groups=entry["groups"] if kind == "grouped" else None,
        ).fit()
        assert llf - 0.01 < simpler.llf <= fits[0].llf


def test_monte_carlo_error_on_ames_agrees_with_the_spread():
    entry = ENTRIES["ames_k2"] | {"n_components": 6}
    fit = build(entry).fit()
    values, errors = np.transpose(
        [fit.model.loglike(fit.params, rng=s, return_mcse=True) for s in range(10)]
    )
    assert 0 < fit.llf_mcse <= 0.5
    assert 0.5 < values.std(ddof=1) / np.sqrt(np.mean(errors**2)) < 2


@pytest.mark.parametrize("model", [GlobalMixture, LatentMixture])
@pytest.mark.parametrize(
    ("k", "common", "llf"),
    [(2, None, -180.860785), (3, None, -158.309480), (3, "~ Treatment", -159.360520)],
)
def test_betablocker(model, k, common, llf):
    fit = model.from_formula(
        "Deaths + I(Total - Deaths) ~ Treatment",
        shared_data("betablocker.csv"),
        groups="Center",
        family="binomial",
        common=common,
        n_components=k,
    ).fit()
    assert fit.llf > llf - 0.01
    if common and model is GlobalMixture:
        assert fit.params["common.Treatment[T.Treated]"] == pytest.approx(-0.25818, abs=1e-3)


@pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")
def test_contraception_end_to_end():
    data = shared_data("contraception.csv")
    fit = LatentMixture.from_formula(
        "use ~ age + urban + livch",
        data,
        groups="district",
        family="binomial",
        n_components=[1, 2, 3],
    ).fit()
    assert fit.predict(data).mean() == pytest.approx((data["use"] == "Y").mean(), abs=0.01)
    assert fit.get_margeff().margeff["urban[T.Y]"] > 0.1
    assert "livch[T.3+]" in str(fit.summary())


def test_log_of_zero_in_the_tokyo_file():
    with pytest.raises(ValueError, match=r"np.log\(walk\).* 157 of"):
        LatentMixture.from_formula(
            "price ~ np.log(walk)", shared_data("tokyo_land.csv"), groups="station"
        )


@pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")
@pytest.mark.parametrize("name", ["sleep", "epil", "sacramento", "cigar", "produc", "psid"])
def test_the_default_search_reaches_the_best_known_bic(name):
    known = json.loads((SHARED / "maxima.json").read_text(encoding="utf-8")).values()
    (entry,) = (entry for entry in known if entry["data"] == f"{name}.csv")
    fit = build(entry | {"n_components": range(1, 9)}).fit()
    errors = np.hypot(fit.selection["llf_mcse"], fit.selection["llf_mcse"].shift())
    assert (fit.selection["llf"].diff() > -errors - 1e-6)[1:].all()
    assert fit.bic < entry["bic"] + 1 + 4 * fit.llf_mcse


def test_statas_three_classes_of_medical_spending():
    model = GlobalMixture.from_formula(
        "ltotexp ~ income + age + I(age**2) + totchr + female",
        pd.read_csv(SHARED / "peers" / "data" / "meps.csv"),
        concomitant="~ totchr",
        n_components=3,
    )
    assert min(model.fit(rng=seed).llf for seed in range(10)) > -4712.388


@pytest.mark.parametrize(
    ("file", "formula", "groups", "family", "k"),
    [
        ("verbagg.csv", "r2 ~ btype + situ", "id", "binomial", 5),
        ("caschools.csv", "read ~ income + english", "county", "gaussian", 6),
    ],
)
def test_the_weak_prior_gives_every_parameter_an_error(file, formula, groups, family, k):
    options = {"groups": groups, "family": family, "n_components": k}
    fit = LatentMixture.from_formula(formula, shared_data(file), **options).fit(prior="weak")
    assert fit.converged and np.isfinite(fit.bse).all()
