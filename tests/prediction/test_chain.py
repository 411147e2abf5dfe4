"""Effects' errors by the chain rule are those by differences in every parameter."""

import numpy as np
import pandas as pd
import pytest

from lmmformula import Component, GlobalMixture, LatentMixture, families
from lmmformula.prediction.chain import Chain

pytestmark = pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    g, x, f = np.repeat(np.arange(100), 8), rng.normal(2000, 2, 800), rng.integers(12, size=800)
    w = rng.normal(size=100)[g]
    z = rng.random(800) < 1 / (1 + np.exp(-w))
    y = rng.normal(5 + 4 * z + 0.3 * (x - 2000) + f / 10 + rng.normal(0, 0.5, 100)[g], 0.7)
    rating = np.digitize(y + rng.logistic(size=800), [5, 7, 9])
    count = rng.poisson(y) * (rng.random(800) < 0.8)
    return pd.DataFrame(
        {"y": y, "rating": rating, "count": count, "x": x, "f": f, "w": w, "g": g, "z": z}
    )


@pytest.mark.parametrize(
    ("formula", "options", "margin"),
    [
        ("y ~ x + C(f)", {"concomitant": "~ w"}, {"method": "eyex"}),
        ("y ~ 0 + C(f) + x", {"concomitant": "~ w + x", "common_shape": True}, {"at": "mean"}),
        ("y ~ x", {"common": "~ C(f)", "family": "lognormal"}, {"quantile": 0.8}),
        ("y ~ x + C(f)", {"family": families.Censored("gaussian", upper=10)}, {"observed": True}),
        ("y ~ C(f)", {"components": [Component("~ x"), Component()]}, {"component": 1}),
        ("rating ~ x + C(f)", {"family": "ologit", "n_components": 1}, {"level": 2}),
        ("count ~ x + C(f)", {"family": "poisson", "inflate": 0, "n_components": 1}, {}),
        ("y ~ x + C(f) + (1 | g)", {"family": "lognormal", "dirichlet": "~ w"}, {}),
    ],
)
def test_both_ways_agree(data, formula, options, margin, monkeypatch):
    kind = LatentMixture if "dirichlet" in options else GlobalMixture
    results = kind.from_formula(formula, data, **{"n_components": 2} | options).fit(n_starts=1)
    assert Chain(spec=results._spec, vector=results._vector, covariance=results._covariance).pays
    quick = results.get_margeff(**margin)
    monkeypatch.setattr(Chain, "pays", False)
    assert np.allclose(quick.margeff_se, results.get_margeff(**margin).margeff_se, rtol=2e-4)


def test_only_some_variables(data):
    results = GlobalMixture.from_formula(
        "y ~ x + C(f)", data, concomitant="~ w", n_components=2
    ).fit()
    some = results.get_margeff(variables=["w", "x"]).summary_frame()
    assert some.equals(results.get_margeff().summary_frame().loc[["w", "x"]])
    with pytest.raises(ValueError, match=r"variables must name.*'xx'"):
        results.get_margeff(variables="xx")
