"""The bootstrap, the likelihood ratio test and cross-validation."""

import numpy as np
import pandas as pd
import pytest
from helpers import clustered
from numpy.testing import assert_allclose

from lmmformula import GlobalMixture, LatentMixture


@pytest.mark.parametrize("kind", ["cluster", "parametric"])
def test_bootstrap_aligns_labels_that_cross(kind):
    # Both components have a mean predictor near 0, so their order flips between refits.
    data = clustered(m=60).assign(y=lambda d: np.where(d.upper, 2, -2) * d.x + 0.5 * d.z)
    fit = LatentMixture.from_formula(
        "y ~ x", data.assign(x=data.x - data.x.mean()), groups="g", n_components=2
    ).fit()
    boot = fit.bootstrap(60, kind)
    assert boot.n_failed == 0 and len(boot.params.drop_duplicates()) == 60
    slopes = boot.params[["comp1.x", "comp2.x"]]
    assert (np.sign(slopes) == np.sign(fit.params[slopes.columns])).all(axis=None)
    assert_allclose(boot.bse[:6], fit.bse[:6], rtol=0.35)
    assert (boot.conf_int()[0] < fit.params).all() and "0 of 60 refits failed" in str(
        boot.summary()
    )


def test_failed_refits_are_counted(data):
    fit = LatentMixture.from_formula("y ~ x", data, groups="g", n_components=2).fit()
    with pytest.warns(UserWarning, match="did not converge"):
        fit = fit.model.fit(start_params=fit.params * 1.1, maxiter=1)
    with pytest.warns(UserWarning, match="5 of 5 refits"):
        assert fit.bootstrap(5).n_failed == 5


@pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")
def test_likelihood_ratio_test(results):
    one = results.candidates[1].test_components(9)
    assert one.statistic == pytest.approx(2 * (results.llf - results.candidates[1].llf), abs=1e-3)
    assert one.pvalue == 0.1 and one.draws.max() < 60
    assert results.test_components(9).pvalue > 0.1


@pytest.mark.parametrize(("formula", "weights"), [("y ~ C(c) + x", None), ("y ~ b", "w")])
def test_cross_validation_does_not_depend_on_the_order_of_tied_rows(formula, weights):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"c": rng.integers(10, size=400), "b": rng.integers(2, size=400)})
    data = data.assign(x=rng.normal(size=400), w=rng.uniform(1, 4, 400), y=rng.poisson(3, 400))
    options = {"family": "poisson", "n_components": 1, "sampling_weights": weights}
    first, second = (
        GlobalMixture.from_formula(formula, rows, **options).fit(criterion="cv").selection["cv"]
        for rows in (data, data.sample(frac=1, random_state=0))
    )
    assert_allclose(first, second, rtol=1e-9)
