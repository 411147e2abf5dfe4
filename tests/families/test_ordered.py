"""Ordered responses, against SciPy and statsmodels."""

import numpy as np
import pandas as pd
import pytest
from helpers import LABELS, simulated
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_hess

from lmmformula import (
    GlobalMixture,
    RandomIntercept,
    families,
)
from lmmformula.families import Family

GM = GlobalMixture.from_formula


@pytest.mark.parametrize("family", [families.OrderedLogit, families.OrderedProbit])
def test_ordered_distribution_and_derivatives(family):
    levels, rng = np.array([-1.0, 0.5, 2.0, 7.0]), np.random.default_rng(0)
    family, scipy = family(levels), stats.logistic if family.name == "ologit" else stats.norm
    eta, at, gaps = rng.normal(1, 2, 200), rng.integers(4, size=200), (np.array(0.7), np.array(1.2))
    mass = np.diff(scipy.cdf(np.array([-np.inf, 0, 0.7, 1.9, np.inf])[:, None] - eta), axis=0)
    assert_allclose(np.exp(family.logpdf(levels[:, None], eta, *gaps)), mass, atol=1e-14)
    assert_allclose(family.mean(eta, *gaps), levels @ mass)
    where = levels[at], eta, *gaps
    assert_allclose(family.score(*where), Family.score(family, *where), atol=1e-7)
    up, down = (family.score(levels[at], eta + h, *gaps)[0] for h in (1e-5, -1e-5))
    assert_allclose(family.weight(*where), (down - up) / 2e-5, atol=1e-7)
    assert np.isfinite(family.score(levels, np.array([[-300.0], [300.0]]), *gaps)).all()


@pytest.mark.parametrize("family", ["ologit", "oprobit"])
def test_an_ordered_regression_is_statsmodels(family):
    data = simulated(family)[0].assign(x=lambda d: d.x + 5 + d.y.cat.codes)
    fit = GM("y ~ x + z", data, family=family, n_components=1).fit()
    model = OrderedModel(data.y, data[["x", "z"]], distr=family[1:])
    peer = model.fit(method="newton", disp=False)
    cuts = model.transform_threshold_params(peer.params)[1:-1]
    assert list(fit.params.index) == [f"comp1.{n}" for n in ("x", "z", "cut1", "cut2", "cut3")]
    assert_allclose(fit.params, [*peer.params[:2], *cuts], atol=1e-4)
    hessian = approx_hess(fit.params.to_numpy(), fit.model.loglike)
    assert_allclose(fit.model.hessian(fit.params), hessian, rtol=1e-3, atol=1e-2)
    assert_allclose(fit.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-3)
    assert list(fit.predict_proba().columns) == LABELS and list(fit.coef.index) == ["x", "z"]
    assert_allclose(fit.predict_proba(), peer.predict(), atol=1e-5)
    up, down = (peer.predict(data[["x", "z"]] + [h, 0]).to_numpy() for h in (1e-4, -1e-4))
    effects = [fit.get_margeff(level=level).margeff["x"] for level in LABELS]
    assert_allclose(effects, (up - down).mean(axis=0) / 2e-4, atol=1e-5)
    numbers = np.array([0.5, 1.25, 1.5, 30])[data.y.cat.codes]
    by_arrays = GlobalMixture(numbers, data[["x", "z"]], family=family, n_components=1).fit()
    assert_allclose(by_arrays.params, fit.params, atol=1e-5)
    assert set(by_arrays.predict_quantile([0.1, 0.5, 0.9]).to_numpy().flat) == set(numbers)


def test_cutpoints_can_be_common_or_lie_beside_a_random_intercept():
    data = simulated("ologit", spread=1.0)[0]
    fit = GM("y ~ x", data, family="ologit", n_components=2, common_shape=True).fit()
    assert list(fit.params.index[:5]) == ["comp1.x", "comp2.x", "cut1", "cut2", "cut3"]
    cuts, codes = np.r_[-np.inf, fit.params[2:5], np.inf], data.y.cat.codes.to_numpy()
    eta = np.outer(fit.params[:2], data.x)
    mass = special.expit(cuts[codes + 1] - eta) - special.expit(cuts[codes] - eta)
    assert fit.llf == pytest.approx(np.log(fit.prior_pi.iloc[0] @ mass).sum())
    fit = RandomIntercept.from_formula("y ~ x", data, groups="g", family="ologit").fit()
    assert list(fit.params.index) == ["x", "cut1", "cut2", "cut3", "sigma_group"]
    (b, weights), cuts = special.roots_hermitenorm(60), np.r_[-np.inf, fit.params[1:4], np.inf]
    eta = fit.params["x"] * data.x.to_numpy() + fit.params["sigma_group"] * b[:, None]
    mass = special.expit(cuts[codes + 1] - eta) - special.expit(cuts[codes] - eta)
    by_group = weights @ mass.reshape(60, -1, 12).prod(axis=2) / weights.sum()
    assert fit.llf == pytest.approx(np.log(by_group).sum(), abs=2e-3) and fit.bse.notna().all()


def test_ordered_levels_must_rise_unless_their_order_is_declared():
    with pytest.raises(ValueError, match="levels must rise"):
        families.OrderedLogit([3, 1, 2])
    x = np.random.default_rng(0).normal(size=90)
    data = pd.DataFrame({"x": x, "y": pd.Categorical(np.tile([1, 2, 3], 30), [2, 1, 3])})
    with pytest.raises(ValueError, match=r"'y' holds labels .* that have no order"):
        GlobalMixture.from_formula("y ~ x", data, family="ologit", n_components=1)
