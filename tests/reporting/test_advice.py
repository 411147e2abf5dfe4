"""The notes that point to a better specification, and the table of alternatives."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import needs_shared, shared_data

from lmmformula import (
    DataWarning,
    GlobalMixture,
    LatentMixture,
    LocalMixture,
    RandomIntercept,
    families,
    load,
)

pytestmark = pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")


def panel(seed=0, m=50, n=12, level=0.0, slope=0.0, trend=0.0, years=0.0):
    """Simulated: two classes of rows, and whatever else is asked for."""
    rng = np.random.default_rng(seed)
    g, t = np.repeat(np.arange(m), n), np.tile(np.arange(n), m)
    x = rng.normal(size=m * n) + 0.2 * t
    y = 4 * (rng.random(m * n) < rng.beta(2, 2, m)[g]) + x + rng.normal(0, 0.5, m * n)
    y += level * rng.normal(size=m)[g] + slope * rng.normal(size=m)[g] * x + trend * t
    y += years * rng.normal(size=n)[t]
    return pd.DataFrame({"y": y, "x": x, "g": g, "the year": 2000 + t})


def advice(results):
    return [note for note in results.notes if " Try " in note and "=" in note]


def fit(data, formula="y ~ x", **options):
    return LatentMixture.from_formula(formula, data, groups="g", n_components=2, **options).fit()


@pytest.mark.parametrize("seed", range(4))
def test_a_right_model_gets_no_advice(seed):
    assert not any("alternatives()" in note for note in fit(panel(seed)).notes)


@pytest.mark.parametrize(
    ("truth", "formula", "argument"),
    [
        ({"level": 0.5}, "y ~ x", "random_intercept=True"),
        ({"slope": 0.3}, "y ~ x", "re_formula='~ x'"),
        ({"trend": 0.1}, "y ~ x", "common='~ C(`the year`)'"),
        ({"years": 0.4}, "y ~ x + C(`the year`)", "common='~ C(`the year`)'"),
    ],
)
def test_what_was_left_out_is_named(truth, formula, argument):
    results = fit(panel(**truth), formula)
    assert any(f"Try {argument}." in note for note in advice(results))
    assert "alternatives()" in results.notes[0]


def test_an_omitted_trend_beside_an_intercept_is_named_and_the_note_is_saved():
    data = panel(level=1.0, trend=0.3).set_index(["g", "the year"])
    results = RandomIntercept.from_formula("y ~ x", data, groups="g").fit()
    assert "Try formula='y ~ x + C(`the year`)'." in results.notes[0]
    results.save(file := io.BytesIO(), remove_data=True)
    assert load(file.getvalue()).notes == results.notes
    assert not advice(RandomIntercept.from_formula("y ~ x + `the year`", data, groups="g").fit())


def test_mass_outside_the_range_of_a_share():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.beta(6, 1, 500), "x": rng.normal(size=500)})
    for scale, words in ((1, "family='beta'."), (100, "divided by 100")):
        model = GlobalMixture.from_formula(f"I({scale} * y) ~ x", data, n_components=1)
        assert words in model.fit().notes[0]


def test_a_component_that_lives_in_one_corner():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=800), rng.normal(5, 0.5, 100)]
    y = np.where(np.arange(900) < 800, x, 8 * x - 25) + rng.normal(0, 0.5, 900)
    notes = GlobalMixture.from_formula("y ~ x", {"x": x, "y": y}, n_components=2).fit().notes
    assert "component 1 is mostly extrapolation" in notes[0] and "common='~ x'" in notes[0]


def counts():
    data = panel(m=40, n=6)
    rng = np.random.default_rng(0)
    mean = np.exp(0.3 * data["x"] + rng.normal(0, 0.5, 40)[data["g"]])
    return data.assign(y=rng.poisson(mean) * (rng.random(240) < 0.7))


def growing():
    data = panel(m=30, n=6, level=1.5, slope=2.5, trend=0.5)
    return data.assign(y=np.exp(data["y"] / 6))


@pytest.mark.parametrize(
    ("kind", "data", "given"),
    [
        (RandomIntercept, growing, {"formula": "y ~ x + (1 | g)"}),
        (RandomIntercept, growing, {"formula": "y ~ x", "groups": "g"}),
        (LatentMixture, counts, {"formula": "y ~ x", "groups": "g", "family": "poisson"}),
        (LatentMixture, growing, {"formula": "y ~ x", "groups": "g", "random_intercept": True}),
    ],
)
def test_each_change_as_typed_gives_its_bic(kind, data, given):
    data, given = data(), given | ({} if kind is RandomIntercept else {"n_components": 1})
    results = kind.from_formula(data=data, **given).fit()
    table = results.alternatives()
    assert list(table) == ["change", "n_components", "bic", "difference"] and len(table) > 3
    assert table["bic"].is_monotonic_increasing
    assert np.allclose(table["difference"], table["bic"] - results.bic)
    for change, bic in zip(table["change"], table["bic"], strict=True):
        typed = {} if change == "(this fit)" else eval(f"dict({change})")
        again = kind.from_formula(data=data, **given | typed).fit()
        assert again.bic == pytest.approx(bic, abs=0.01 + 10 * again.llf_mcse), change


def test_sharing_a_factor_comes_first_where_that_is_the_truth():
    data, formula = panel(years=0.4), "y ~ x + C(`the year`)"
    best = fit(data, formula).alternatives().iloc[0]
    assert best["change"] == "common='~ C(`the year`)'"
    assert best["bic"] == pytest.approx(fit(data, formula, common="~ C(`the year`)").bic, abs=0.1)


def test_a_model_from_arrays_is_told_its_own_arguments():
    data = growing()
    exog = np.column_stack([np.ones(len(data)), data["x"]])
    model = RandomIntercept(data["y"], exog, data["g"])
    table = model.fit().alternatives().set_index("change")
    again = RandomIntercept(data["y"], exog, data["g"], exog_re=model.exog[:, [0, 1]]).fit()
    assert table.loc["exog_re=model.exog[:, [0, 1]]", "bic"] == pytest.approx(again.bic, abs=0.01)


def test_alternatives_need_the_fit_and_its_rows():
    data = panel()
    results = fit(data)
    with pytest.raises(ValueError, match="apply"):
        results.apply(data).alternatives()
    results.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        results.alternatives()
    with pytest.raises(ValueError, match="LatentMixture"):
        LocalMixture.from_formula("y ~ x", data, groups="g", n_components=1).fit().alternatives()


def test_searches_that_disagree_say_by_how_much():
    data = panel(m=60, n=10, level=1.0, slope=1.0)
    model = LatentMixture.from_formula(
        "y ~ x + C(`the year`)", data, groups="g", n_components=[5, 6]
    )
    results = model.fit()
    gaps = 2 * (results.llf - results.starts["llf"])
    (note,) = (note for note in results.notes if "higher in BIC" in note)
    assert f"{gaps.max():.1f} higher in BIC" in note and "choice of K" in note


@needs_shared
def test_the_raw_prices_of_tokyo():
    model = LatentMixture.from_formula(
        "price ~ far + walk", shared_data("tokyo_land.csv"), groups="station", dirichlet="~ T_std"
    )
    notes = model.fit(n_starts=1).notes
    assert "family='lognormal'" in notes[0] and any("extrapolation" in note for note in notes)


@needs_shared
def test_the_year_effects_of_gun_laws():
    terms = "law + np.log(prisoners) + afam + male + np.log(income) + np.log(density) + C(year)"
    data = shared_data("guns.csv")
    model = LatentMixture.from_formula(f"np.log(violent) ~ {terms}", data, groups="state")
    assert any("common='~ C(year)'" in note for note in model.fit(n_starts=2).notes)


@pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")
@pytest.mark.parametrize(
    ("effects", "told"),
    [
        ("(year | g)", ["describe groups at 0"]),
        ("(year || g)", ["uncorrelated at 0"]),
        ("(0 + year | g)", []),
        ("(t | g)", []),
        ("(1 | g)", []),
    ],
)
def test_a_random_slope_far_from_its_origin_has_a_note(effects, told):
    rng, g, t = np.random.default_rng(0), np.repeat(np.arange(40), 8), np.tile(np.arange(8), 40)
    y = rng.normal(rng.normal(size=40)[g] + rng.normal(0, 0.2, 40)[g] * t)
    data = {"y": y, "g": g, "t": t, "year": 2010 + t}
    notes = RandomIntercept.from_formula(f"y ~ year + {effects}", data).fit().notes
    found = [note for note in notes if "'year' runs from 2010 to 2017" in note]
    assert len(found) == len(told)
    assert all(words in note for words, note in zip(told, found, strict=True))


def as_typed(kind, data, given):
    """The changes that alternatives() lists, once each is known to give its BIC."""
    table = kind.from_formula(data=data, **given).fit().alternatives(n_jobs=1)
    for change, bic in zip(table["change"], table["bic"], strict=True):
        if any(argument in change for argument in ("formula", "common")):
            again = kind.from_formula(data=data, **given | eval(f"dict({change})")).fit()
            assert again.bic == pytest.approx(bic, abs=0.05), change
    return " ".join(table["change"])


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize(
    "name", ["class", "a+b", "it's", "a`b", "2019", "x.y", "年 度", "f(x)", "C"]
)
def test_advice_parses_for_any_name(name, engine):
    data = panel(m=20, n=6, level=1.0, slope=2.0, trend=1.0)
    given = {"formula": "y ~ x + (1 | g)", "engine": engine}
    assert "C(" in as_typed(RandomIntercept, data.rename(columns={"the year": name}), given)
    given["formula"] = f"y ~ Q({name!r}) + (1 | g)".replace("`", r"\x60")
    assert " | g)" in as_typed(RandomIntercept, data.rename(columns={"x": name}), given)


@pytest.mark.parametrize(
    "formula", ["y ~ 0 + x + (1 | g)", "y ~ {x + 1} + (1 || g)", "y ~ `x` + (0 + x || g)"]
)
def test_advice_gives_its_bic_however_the_formula_is_written(formula):
    data = panel(m=20, n=6, level=1.0, slope=2.0, trend=1.0)
    assert "C(`the year`)" in as_typed(RandomIntercept, data, {"formula": formula})


def test_advice_keeps_a_shared_intercept():
    given = {"formula": "y ~ x", "groups": "g", "common": "~ 1", "n_components": 1}
    changes = as_typed(GlobalMixture, panel(m=20, n=6, trend=1.0), given)
    assert "common='~ 1 + C(`the year`)', formula='y ~ x - 1'" in changes


def test_a_hint_to_censor_keeps_the_family_that_there_is():
    data = panel().assign(y=lambda d: d["y"].clip(0, 6))
    family = families.Censored("gaussian", lower=0)
    notes = GlobalMixture.from_formula("y ~ x", data, family=family, n_components=1).fit().notes
    assert "families.Censored('gaussian', lower=0.0, upper=6.0)" in notes[0]


def test_a_double_bar_with_a_factor_says_that_lme4_differs(recwarn):
    data = panel().assign(f=lambda d: np.array(list("abc"))[d.index % 3])
    RandomIntercept.from_formula("y ~ f + (1 + x || g)", data)
    RandomIntercept.from_formula("y ~ f", data, groups="g", re_formula="~ f", re_cov="diagonal")
    assert not recwarn
    with pytest.warns(DataWarning, match="lme4 reads it otherwise"):
        RandomIntercept.from_formula("y ~ f + (0 + f || g)", data)
