"""Marginal effects are derivatives at each row's own scale; what is left out is said."""

import numpy as np
import pandas as pd
import pytest

from lmmformula import DataWarning, GlobalMixture, RandomIntercept

RNG, N = np.random.default_rng(0), 500
D = pd.DataFrame(
    {
        "y": RNG.normal(size=N),
        "x": RNG.normal(size=N),
        "year": np.repeat(np.arange(2000, 2025), 20),
        "date": pd.Timestamp("2020") + pd.to_timedelta(RNG.integers(0, 900, N), "D"),
    }
)
INCOME = np.where(RNG.random(N) < 0.15, 0, RNG.lognormal(10.5, 0.6, N).round(-2))
SKEWED = RNG.lognormal(8, 4, N)
AGE = RNG.integers(20, 70, N)


def fit(terms, **columns):
    data = D.assign(**columns)
    return GlobalMixture.from_formula(f"y ~ {terms}", data, n_components=1).fit(n_jobs=1)


@pytest.mark.parametrize(
    ("term", "v", "slope"),
    [
        ("np.log1p(v)", INCOME, lambda v: 1 / (1 + v)),
        ("np.log(v + 1)", INCOME * 1e6, lambda v: 1 / (1 + v)),
        ("np.arcsinh(v)", INCOME, lambda v: 1 / np.hypot(1, v)),
        ("np.log(v)", SKEWED, lambda v: 1 / v),
        ("np.log(v)", SKEWED * 1e-15, lambda v: 1 / v),
        ("np.log(v.shift())", SKEWED, lambda v: 1 / v[:-1]),
        ("np.log(v.clip(lower=100))", SKEWED, lambda v: (v > 100) / v),
        ("I((v - 1e9)**2)", 1e9 + D.x, lambda v: 2 * (v - 1e9)),
        ("I(v * (v >= 40))", AGE, lambda v: v >= 40),
        ("I(v * (v > 40))", AGE, lambda v: v > 40),
        ("I(v * (v >= 40))", AGE + 1e-7 * D.x, lambda v: v >= 40),
        ("I(v * (v > 0.4))", (AGE / 100).astype("float32"), lambda v: v > 0.405),
        ("np.maximum(v - 40, 0)", AGE, lambda v: (v > 40) + 0.5 * (v == 40)),
        ("np.where(v > 0, np.log(v), 0)", INCOME, lambda v: (v > 0) / np.maximum(v, 1)),
        ("np.log(v + 0.01)", INCOME, lambda v: 1 / (v + 0.01)),
        ("I(v // 10 * v)", AGE, lambda v: v // 10),
        ("I(v % 7)", AGE, lambda v: 1),
    ],
)
def test_each_row_has_its_own_derivative(term, v, slope):
    results = fit(f"x + {term}", v=v)
    effects, average = results.get_margeff(), np.mean(slope(v))
    assert effects.margeff["v"] == pytest.approx(results.params.iloc[2] * average, rel=1e-5)
    assert effects.margeff_se["v"] == pytest.approx(results.bse.iloc[2] * abs(average), rel=1e-4)


def test_a_spline_is_differentiated_up_to_its_ends():
    spline, cubic = (
        fit(terms, v=AGE).get_margeff().margeff
        for terms in ("bs(x / v, df=3)", "I(x / v) + I((x / v)**2) + I((x / v)**3)")
    )
    pd.testing.assert_series_equal(spline, cubic, rtol=1e-5)


@pytest.mark.parametrize("term", ["year", "center(year)", "I(year - 2000)"])
def test_the_groups_column_may_be_a_regressor(term):
    results = RandomIntercept.from_formula(
        f"y ~ x + {term}", D.assign(y=D.y + np.sin(D.year)), groups="year"
    ).fit()
    assert results.get_margeff().margeff["year"] == pytest.approx(results.params.iloc[2])


@pytest.mark.parametrize(
    ("term", "name", "reason"),
    [
        ("np.round(v, -2)", "v", "no slope"),
        ("I(x * (v > 30000))", "v", "no slope"),
        ("v.diff()", "v", "no slope"),
        ("I((date - date.min()).dt.days)", "date", "no slope"),
        ("np.sqrt(v)", "v", "no finite slope"),
    ],
)
def test_a_variable_that_is_left_out_is_named(term, name, reason):
    with pytest.warns(DataWarning, match=f"The effect of '{name}' is left out.*{reason}"):
        effects = fit(f"x + {term}", v=INCOME).get_margeff()
    assert list(effects.margeff.index) == ["x"]
    assert f"'{name}' is left out" in effects.notes[0]
    assert f"'{name}' is left out" in " ".join(str(effects.summary()).split())


def test_notes_that_need_no_warning():
    results = fit("x + x.diff() + v.groupby(label).shift()", v=AGE, label=D.year.astype(str))
    effects = results.get_margeff()
    assert effects.margeff.to_dict() == pytest.approx(
        {"x": results.params.iloc[1], "v": results.params.iloc[3]}
    )
    assert "held fixed" in effects.notes[0] and "'label' has no effect" in effects.notes[1]


def test_labels_that_are_only_counted_have_a_note_and_no_effect_of_zero():
    results = fit("x + label.map(label.value_counts())", label=(AGE // 8).astype(str))
    with pytest.warns(DataWarning, match="depends on the other rows"):
        effects = results.get_margeff()
    assert list(effects.margeff.index) == ["x"] and "'label' has no effect" in effects.notes[0]


def test_nothing_but_notes():
    with pytest.warns(DataWarning, match="left out"):
        effects = fit("x.diff()").get_margeff()
    assert effects.margeff.empty and "'x' is left out" in str(effects.summary())
