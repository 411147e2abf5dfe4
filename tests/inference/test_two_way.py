"""Standard errors that are clustered in two ways."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import lmmformula
from lmmformula import DataWarning, GlobalMixture, LatentMixture, RandomIntercept


def panel():
    rng = np.random.default_rng(0)
    firm, year = np.divmod(rng.permutation(40 * 32)[:700].repeat(2), 32)

    def draw():
        return rng.normal(size=40)[firm] + rng.normal(size=32)[year] + rng.normal(size=len(firm))

    x, e = draw(), draw()
    count, n = rng.poisson(np.exp(0.2 * (x + e))), rng.integers(1, 3, len(x))
    return pd.DataFrame({"firm": firm, "year": year, "x": x, "y": x + e, "count": count, "n": n})


D = panel()
WAYS = ["firm", "year"]


def fit(model, groups):
    return model.fit(cov_type="cluster", cov_kwds={"groups": groups}, n_jobs=1)


def plain(data=D, formula="y ~ x", **options):
    return GlobalMixture.from_formula(formula, data, n_components=1, **options)


@pytest.mark.parametrize(("y", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_against_statsmodels(y, family):
    model = smf.glm(f"{y} ~ x", D, family=getattr(sm.families, family.title())())
    theirs = model.fit(cov_type="cluster", cov_kwds={"groups": D[WAYS].to_numpy()}, tol=1e-12)
    ours = fit(plain(D, f"{y} ~ x", family=family), WAYS)
    further = (len(D) - 1) / (len(D) - 2)
    assert_allclose(ours.cov_params().iloc[:2, :2] * further, theirs.cov_params(), rtol=1e-4)


def test_every_spelling_on_the_rows_used():
    data = D.assign(x=D.x.mask(D.index % 9 == 0)).set_axis(D.index[::-1])
    model, keys = plain(data, subset=data.firm > 2), data[WAYS]
    expected = fit(plain(data[data.firm > 2].dropna()), WAYS).bse
    for groups in (
        WAYS,
        ("year", "firm"),
        keys.sort_index(),
        keys.to_numpy(),
        pd.MultiIndex.from_frame(keys),
        (data.firm, data.year.astype(str)),
        ["firm", data.year.to_numpy()],
    ):
        assert_allclose(fit(model, groups).bse, expected, rtol=1e-6)
    assert fit(model, ["firm"]).n_clusters == 37


def test_a_list_of_the_rows_labels_is_one_way():
    assert fit(plain(), list(zip(D.firm, D.year, strict=True))).n_clusters == 700
    assert fit(plain(), [f"firm {each}" for each in D.firm]).n_clusters == 40


def test_frequencies_repeat_rows():
    repeated = plain(D.loc[D.index.repeat(D.n)])
    assert_allclose(fit(plain(freq_weights="n"), WAYS).bse, fit(repeated, WAYS).bse, rtol=1e-6)


@pytest.mark.parametrize("kind", [RandomIntercept, LatentMixture])
def test_ways_that_hold_whole_groups(kind):
    options = {"n_components": 1} if kind is LatentMixture else {}
    data = D.assign(cell=D.firm * 32 + D.year)
    model = kind.from_formula("y ~ x", data, groups="cell", **options)
    firm, year, cell = (fit(model, way).cov_params() for way in (*WAYS, "cell"))
    assert_allclose(fit(model, WAYS).cov_params(), firm + year - cell, rtol=1e-6)
    assert_allclose(fit(model, ["cell", "firm"]).cov_params(), firm, rtol=1e-6)


def test_a_negative_variance_is_mended_and_reported():
    # In a chequerboard, the residuals cancel within each firm and each year, but not each cell.
    firm, year = np.divmod(np.arange(900), 30)
    y = 5 * ((firm + year) % 2) + np.random.default_rng(0).poisson(1, 900)
    model = plain({"y": y, "firm": firm, "year": year}, "y ~ 1", family="poisson")
    with pytest.warns(DataWarning, match="not positive semi-definite"):
        results = fit(model, WAYS)
    assert_allclose(results.bse, max(fit(model, way).bse.item() for way in WAYS), rtol=1e-6)
    assert "not positive semi-definite" in " ".join(pickle.loads(pickle.dumps(results)).notes)


def test_the_ways_are_reported_and_saved():
    results = fit(plain(), WAYS)
    results.save(buffer := io.BytesIO(), remove_data=True)
    for each in (results, lmmformula.load(buffer.getvalue())):
        assert each.n_clusters == (40, 32) and each.bse.equals(results.bse)
        assert all(f"{way} clusters)" in str(each.summary()) for way in ("firm (40", "year (32"))
