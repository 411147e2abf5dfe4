"""Bad input gets an error or a warning that names the cause."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import clustered

from lmmformula import (
    DataWarning,
    EstimationError,
    GlobalMixture,
    LatentMixture,
    LmmWarning,
    LocalMixture,
    RandomIntercept,
)

D = clustered()
FIRST = D.index == 0
BAD = [
    ({"x": D.x.astype(str).str.replace(".", ",")}, "y ~ x", "'x' holds numbers stored as text"),
    (
        {"x": (D.index * 100).map("{:,}".format)},
        "y ~ np.log(x)",
        "'x' holds numbers stored as text",
    ),
    (
        {"y": D.y.astype(object).mask(FIRST, "n/a")},
        "y ~ x",
        r"'y' holds numbers stored as text \('n/a'",
    ),
    ({"x": D.x.mask(FIRST, np.inf)}, "y ~ x", "'x' is infinite or NaN in 1 of"),
    ({"y": D.y.mask(FIRST, -np.inf)}, "y ~ x", "'y' is infinite"),
    ({}, "y ~ np.log(g)", r"'np.log\(g\)' is infinite or NaN in 8 of"),
    ({}, "y ~ np.sqrt(x)", r"np.sqrt\(x\)' is infinite or NaN"),
    ({}, "y ~ np.log(x.shift())", "is infinite or NaN"),
    ({}, "y ~ np.log(x).shift()", "is infinite or NaN"),
    ({}, "y ~ I((x - x.mean()).pow(0.5))", "is infinite or NaN"),
    ({"u": 2 * D.x - D.z}, "y ~ x + w + z + u", "'u' is collinear with 'x', 'z' in"),
    ({"u": D.x / 3 + 1e9}, "y ~ u + x", "'x' is collinear with 'u'"),
    ({"u": 0.1}, "y ~ x + u", "'u' is constant"),
    ({"kind": "a"}, "y ~ x + kind", "'kind' is constant"),
    ({"y": 2.0}, "y ~ x", "response 'y' is constant"),
    ({"x": np.nan}, "y ~ x", r"No rows are left.*'x' \(320 rows\)"),
    ({"g": 1}, "y ~ x", "only one"),
    ({"t": pd.Timestamp("2020") + pd.to_timedelta(D.index, "D")}, "y ~ t", "'t' holds dates"),
    ({}, "y ~ knid", "Did you mean 'kind'"),
    ({}, "y ~ np.abs(uper)", "Did you mean 'upper'"),
    ({}, "y ~ x | g", "groups="),
    ({}, "y ~ x + (1|g) + (1|kind)", "one"),
    ({}, "y ~ x^2", r"I\(x\*\*2\)"),
    ({}, "y ~ x + x**2", r"I\(x\*\*2\)"),
    ({}, "y ~ I(g^2)", r"I\(x\*\*2\)"),
    ({}, "z - y ~ x", "must be wrapped"),
    ({}, "z + y ~ x", "response has 2 columns"),
    ({}, "kind ~ x", "holds 3 labels"),
    ({}, "y ~ x + offset(z)", "offset="),
    ({}, "y ~ .", "List the columns"),
    ({}, "y ~ y + x", "also a term"),
    ({}, "~ x", "must have the form"),
    ({}, "y ~ x +", "could not be read"),
    ({}, "y ~ I(D.x)", "reads the frame 'D'"),
]


@pytest.mark.parametrize("model", [LatentMixture, GlobalMixture, LocalMixture, RandomIntercept])
@pytest.mark.parametrize(
    ("columns", "formula", "message"), BAD, ids=[f"{n}: {b[1]}" for n, b in enumerate(BAD)]
)
def test_bad_data_and_formulas(model, columns, formula, message):
    with pytest.raises(ValueError, match=message):
        model.from_formula(formula, D.assign(**columns), groups="g")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "gg"}, "Did you mean 'g'"),
        ({"groups": None}, "needs groups="),
        ({"groups": D.g[:9].to_numpy()}, "one value for each of the 320 rows"),
        ({"groups": D.g.set_axis(D.index + 1)}, "index of the Series"),
        ({"groups": D.index}, "only one row, so the total of alpha is not identified"),
        (
            {"dirichlet": "~ w + z"},
            r"'z' varies within 40 of 40 clusters \(such as 0, .*transform\('mean'\)",
        ),
        ({"dirichlet": "y ~ w"}, "one-sided"),
        ({"dirichlet": "~ w + I(2 * w)"}, "dirichlet: .* is collinear"),
        ({"dirichelt": "~ w"}, "Did you mean 'dirichlet'"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"engine": "pasty"}, "Did you mean 'patsy'"),
        ({"missing": "dorp"}, "Did you mean 'drop'"),
        ({"n_components": 0}, "n_components"),
        ({"n_components": 2.5}, "n_components"),
        ({"n_components": range(1, 10**12)}, "limit of 50"),
        ({"subset": D.x > 99}, "No rows are left"),
        ({"subset": "x > 0"}, "boolean mask"),
        ({"subset": (D.x > 0) * 1}, "0/1 mask"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        LatentMixture.from_formula("y ~ x", D, **{"groups": "g"} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mcem_classic"}, "'mcem-classic'"),
        ({"criterion": "BIC"}, "Did you mean 'bic'"),
        ({"cov_type": "clustered"}, "Did you mean 'cluster'"),
        ({"nstarts": 3}, "Did you mean 'n_starts'"),
        ({"n_starts": 0}, "n_starts"),
        ({"rng": "x"}, "rng"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"options": {}}, "MCEMOptions"),
        ({"start_params": [1, 2]}, "8 finite numbers"),
        ({"start_params": -np.ones(8)}, "'sigma1'"),
    ],
)
def test_bad_fit_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        LatentMixture.from_formula("y ~ x", D, groups="g", n_components=2).fit(**options)


def test_labels_that_differ_by_case_or_spaces(data):
    data["g"] = "Ward " + data.g.astype(str)
    fit = RandomIntercept.from_formula("y ~ x", data, groups="g").fit()
    data.loc[0, "g"] = "ward 0 "
    with pytest.warns(DataWarning, match="'Ward 0', 'ward 0 '"):
        LatentMixture.from_formula("y ~ x", data, groups="g")
    with pytest.warns(DataWarning, match="treated as new"):
        fit.predict(data)


@pytest.mark.parametrize(
    ("newdata", "message"),
    [
        (D.assign(kind="d"), r"'kind' has levels that the fit did not see \('d'\)"),
        (D.assign(kind=1), "'kind' held text at the fit"),
        (D.assign(x=D.x.astype(str)), "'x' holds numbers stored as text"),
        (D.assign(x=np.inf), "'x' is infinite"),
        (D.rename(columns={"x": "X"}), "no column 'x' in newdata. Did you mean 'X'"),
        (D.drop(columns="g"), "marginal=True"),
        (D.assign(g=D.g.astype(str)), "were numbers at the fit"),
        (D.drop(columns="w").assign(g=-1), "no column 'w'"),
        (D.to_numpy(), "newdata must be"),
    ],
)
def test_bad_newdata(results, newdata, message):
    with pytest.raises((ValueError, TypeError), match=message):
        results.predict(newdata)


def test_limits_come_before_the_memory(results):
    n = 60_000
    data = pd.DataFrame({"y": np.sin(np.arange(n)), "id": np.arange(n), "g": np.arange(n) % 50})
    tracemalloc.start()
    for formula in ("y ~ C(id)", "y ~ C(id % 300):C(id % 299)"):
        with pytest.raises(ValueError, match=r"C\(id.*limits are 500 columns"):
            LatentMixture.from_formula(formula, data, groups="g")
    with pytest.raises(ValueError, match="past the limit"):
        results.predict_density(np.zeros(10**6), D)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    with pytest.raises(ValueError, match="limit of 2500 parameters"):
        LatentMixture.from_formula("y ~ C(id % 100)", data[:4000], groups="g", n_components=40)


DAMAGE = {
    "top-coded": lambda y: y.clip(upper=y.quantile(0.85)),
    "zeros": lambda y: y.clip(lower=0),
    "heaped": lambda y: (y / 3).round(),
    "half heaped": lambda y: y.mask(y.index % 2 == 0, y.round()),
    "outlier": lambda y: y.mask(y.index == 3, 1e7),
    "outliers": lambda y: y.mask(y.index % 100 == 3, 99999.0),
}
# Only a warning that names the damage excuses a fit that misses the true slope.
NAMED = {
    "top-coded": "15% of 'y' equals its largest value",
    "zeros": "45% of 'y' equals its smallest value",
    "heaped": "'y' is heaped",
}
COLLAPSED = "every start collapsed onto a few rows or onto tied values. Look for outliers"


@pytest.mark.parametrize("family", ["gaussian", "t"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_spike_never_wins(damage, family):
    data = D.assign(y=DAMAGE[damage](D.y))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LmmWarning)
        fit = LatentMixture.from_formula(
            "y ~ x + z", data, groups="g", family=family, n_components=[1, 2, 3, 4]
        ).fit()
    assert fit.params.filter(like="sigma").min() > 0.03
    sound = fit.n_components > 1 and abs(fit.coef.loc["x"] - 2).min() < 0.3
    said = " ".join(str(w.message) for w in caught if w.category is DataWarning)
    if damage in NAMED:
        assert NAMED[damage] in said
    elif damage.startswith("outlier") and family == "gaussian":
        assert sound or COLLAPSED in said
    else:
        assert sound


def test_an_exact_fit_is_an_error():
    with pytest.raises(EstimationError, match="exact fit in 'y'"):
        LatentMixture.from_formula(
            "y ~ x", D.assign(y=1 + 2 * D.x), groups="g", n_components=[1, 2]
        ).fit()


def test_a_truly_narrow_component_is_kept():
    rng = np.random.default_rng(0)
    data = D.assign(
        y=np.where(D.upper, 50 + D.x + rng.normal(0, 0.005, 320), rng.normal(0, 5, 320))
    )
    fit = LatentMixture.from_formula("y ~ x", data, groups="g", n_components=2).fit()
    assert fit.params["sigma2"] == pytest.approx(0.005, rel=0.2)
