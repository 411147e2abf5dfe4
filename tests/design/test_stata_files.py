"""What files from Stata and SPSS do to ids, numbers and missing values."""

import io

import pandas as pd
import pytest
from helpers import clustered
from numpy.testing import assert_allclose

from lmmformula import DataWarning, GlobalMixture, RandomIntercept, families

D = clustered()
IDS = 123_456_000 + D.g


@pytest.mark.parametrize(
    "ids",
    [
        IDS.astype("float32"),
        IDS.astype("Float32"),
        IDS.astype("float32").astype("category"),
        IDS.astype("float32").astype(float),
        IDS.astype("float32").astype(int),
        (5000 + D.g).astype("float16"),
    ],
)
@pytest.mark.filterwarnings("ignore:With .* clusters")
def test_ids_that_short_floats_have_merged(ids):
    data = D.assign(id=ids)
    model = GlobalMixture.from_formula("y ~ x", data, n_components=1)
    for call in (
        lambda: RandomIntercept.from_formula("y ~ x", data, groups="id"),
        lambda: GlobalMixture.from_formula("y ~ C(id)", data),
        lambda: model.fit(cov_type="cluster", cov_kwds={"groups": "id"}),
    ):
        with pytest.warns(DataWarning, match=r"id\)?' holds floats too large to be exact"):
            call()


@pytest.mark.parametrize("ids", [IDS * 1.0, 10**8 + 1000.0 * D.g, (D.g + 10**7).astype("float32")])
def test_exact_ids_give_no_warning(ids):
    assert RandomIntercept.from_formula("y ~ x", D.assign(id=ids), groups="id").fit().n_groups == 40


def test_float32_ids_in_new_rows():
    exact, short = D.assign(id=IDS), D.assign(id=IDS.astype("float32"))
    for model in (
        RandomIntercept.from_formula("y ~ x", exact, groups="id"),
        GlobalMixture.from_formula("y ~ C(id)", exact, n_components=1),
    ):
        with pytest.raises(ValueError, match="too few digits"):
            model.fit().predict(short)
    with pytest.warns(DataWarning, match="too large to be exact"):
        results = RandomIntercept.from_formula("y ~ x", short, groups="id").fit()
    assert_allclose(results.predict(short), results.fittedvalues)


def through_stata(data, labels=None, **options):
    data.to_stata(file := io.BytesIO(), write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


@pytest.mark.parametrize("labelled", [39, 99])
def test_a_labelled_number_as_a_regressor(labelled):
    data = through_stata(D, {"g": {labelled: "or older"}})
    with pytest.warns(DataWarning, match="'g' holds numbers.*convert_categoricals.*40 values"):
        GlobalMixture.from_formula("y ~ g", data)
    assert len(GlobalMixture.from_formula("y ~ C(g)", data).exog_names) == 40


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("g ~ x", {}),
        ("y ~ np.log1p(g)", {}),
        ("y ~ x", {"offset": "g"}),
        ("y ~ x", {"freq_weights": "g"}),
        ("y ~ x", {"family": families.Censored("gaussian", upper="g")}),
        ("y + g ~ x", {"family": families.Interval("gaussian")}),
    ],
)
def test_a_labelled_number_where_numbers_are_needed(formula, options):
    data = through_stata(D, {"g": {39: "or older"}})
    with pytest.raises(ValueError, match=r"'g'.* mixed with labels \('or older'\).*convert_cat"):
        GlobalMixture.from_formula(formula, data, **options)


def test_labelled_numbers_as_groups_and_as_levels():
    data = through_stata(D.assign(k=D.g % 3), {"g": {39: "abroad"}, "k": {0: "poor"}})
    expected = RandomIntercept.from_formula("y ~ x", D, groups="g").fit().fittedvalues
    results = RandomIntercept.from_formula("y ~ x", data, groups="g").fit()
    assert_allclose(results.predict(data), expected)
    assert_allclose(results.predict(D[:20]), expected[:20])
    results = RandomIntercept.from_formula("y ~ x", data, groups="g", subset=D.g < 39).fit()
    assert_allclose(results.predict(data[:20]), results.fittedvalues[:20])
    assert (GlobalMixture.from_formula("k ~ x", data, family="ologit").endog == D.g % 3).all()


def test_statas_missing_values_are_missing():
    gaps = D.assign(**{name: D[name].mask(D.index % 50 == at) for at, name in enumerate("yxg")})
    data = through_stata(gaps, convert_missing=True)
    fits = [RandomIntercept.from_formula("y ~ x", each, groups="g").fit() for each in (data, gaps)]
    assert fits[0].nobs == 299 and fits[0].params.equals(fits[1].params)
    assert fits[0].predict(data).equals(fits[1].predict(gaps))
