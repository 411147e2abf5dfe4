"""prior="weak", against the density that the manual states."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import clustered
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from lmmformula import BoundaryWarning, DataWarning, EstimationError, GlobalMixture, LatentMixture


def stated(data, model):
    """The log posterior of y ~ x with weights that depend on w, written from the manual."""
    x, w = sm.add_constant(data.x).to_numpy(), np.c_[np.ones(40), data.w[::8]]
    residual = sm.OLS(data.y, x).fit().resid
    s = min(np.sqrt(np.mean(residual**2)), np.median(np.abs(residual)) / 0.6745)

    def log_posterior(p):
        coef, sigma = p[:6].reshape(2, 3)[:, :2], p[[2, 5]]
        gamma = p[6:].reshape(2, 2).T if len(p) == 10 else np.outer(p[6:], [-0.5, 0.5])
        log_alpha = w @ gamma
        slopes = ((x @ coef.T - data.y.mean()) ** 2).mean(axis=0).sum() / data.y.var(ddof=0)
        spreads = (s**2 / sigma**2 + np.log(sigma**2)).sum() / np.sqrt(len(data))
        return model.loglike(p) - (slopes + (log_alpha**2).mean(axis=0).sum()) / 18 - spreads

    return log_posterior


@pytest.mark.parametrize(
    ("kind", "argument"), [(LatentMixture, "dirichlet"), (GlobalMixture, "concomitant")]
)
def test_the_fit_is_the_stated_mode_with_its_curvature(data, kind, argument):
    model = kind.from_formula("y ~ x", data, groups="g", n_components=2, **{argument: "~ w"})
    fit, log_posterior = model.fit(prior="weak"), stated(data, model)
    p = fit.params.to_numpy()
    assert np.abs(approx_fprime(p, log_posterior, centered=True) * fit.bse).max() < 2e-3
    assert_allclose(fit.bse, np.sqrt(np.diag(np.linalg.inv(-approx_hess(p, log_posterior)))), 2e-3)
    assert fit.llf == pytest.approx(model.loglike(p), abs=1e-9) and fit.llf < model.fit().llf
    assert "posterior mode" in " ".join(pickle.loads(pickle.dumps(fit)).notes)


@pytest.mark.parametrize("family", ["gaussian", "t", "lognormal", "gamma"])
def test_it_is_free_of_units(data, family):
    data["y"] = np.exp(data.y / 3) if family in ("lognormal", "gamma") else data.y
    other = data.assign(y=data.y * 1e5, x=data.x / 1e3 + 7, w=data.w * 50 - 3)
    options = {"groups": "g", "dirichlet": "~ w", "family": family, "n_components": 2}
    first, second = (
        LatentMixture.from_formula("y ~ x + z", frame, **options).fit(prior="weak")
        for frame in (data, other)
    )
    assert second.llf + 320 * np.log(1e5) == pytest.approx(first.llf, abs=1e-3)
    slopes = ["comp1.x", "comp2.x", "dirichlet1.w"]
    assert_allclose(second.tvalues[slopes], first.tvalues[slopes], rtol=5e-3)


@pytest.mark.parametrize("k", [1, 2])
def test_it_cures_separation_in_a_component(data, k):
    data["hit"] = data.upper | (data.kind == "c")
    options = {"groups": "g", "family": "binomial", "n_components": k}
    model = LatentMixture.from_formula("hit ~ kind", data, **options)
    with pytest.warns(BoundaryWarning, match="prior='weak'"):
        model.fit()
    fit = model.fit(prior="weak")
    assert fit.converged and np.isfinite(fit.bse).all() and fit.params.abs().max() < 10


def test_it_cures_separation_in_the_dirichlet_covariates():
    data = clustered(m=60)
    data = data[(data.w < 0.5) | data.upper].assign(high=lambda d: d.w >= 0.5)
    model = LatentMixture.from_formula(
        "y ~ x + z + kind", data, groups="g", dirichlet="~ high", n_components=2
    )
    with pytest.warns(BoundaryWarning, match="prior='weak'"):
        model.fit()
    fit = model.fit(prior="weak")
    assert np.isfinite(fit.bse).all() and fit.boundary is None


def test_it_cures_spikes(data):
    data["y"] = np.where(data.upper, 1 + 2 * data.x, -3 - data.x)  # two exact lines
    model = GlobalMixture.from_formula("y ~ x", data, n_components=2)
    with pytest.raises(EstimationError, match="prior='weak'"):
        model.fit()
    with pytest.warns(DataWarning, match="collapsed"):
        assert 2 in GlobalMixture.from_formula("y ~ x", data, n_components=[1, 2]).fit().skipped
    fit = model.fit(prior="weak")
    assert_allclose(fit.coef, [[-3, 1], [-1, 2]], atol=1e-3)
    assert np.isfinite(fit.bse).all() and 0 < fit.params["sigma1"] < 0.2
