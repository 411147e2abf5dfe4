"""Components that differ in their columns and family, against the likelihood written out."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import clustered
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from lmmformula import GlobalMixture, families
from lmmformula.families.distribution import Distribution
from lmmformula.likelihood.names import Columns
from lmmformula.records.specification import Specification

DATA = clustered(m=60).assign(
    y=lambda d: d.y + ~d.upper * np.random.default_rng(0).standard_t(3, len(d))
)
START = [-1.0, 1.0, 4.0, 4.0, 2.0, 0.5, 0.7, 0.0]


@pytest.fixture
def model(monkeypatch):
    """A t component with an intercept alone, then Gaussian ones with a slope; z is shared."""
    usual = Specification.components.fget

    def two_kinds(spec):
        (gaussian,) = usual(spec)
        columns = Columns(names=("Intercept",), terms=("Intercept",))
        student = Distribution(families.StudentT())
        return replace(gaussian, distribution=student, columns=columns, positions=(0,)), gaussian

    monkeypatch.setattr(Specification, "components", property(two_kinds))
    return GlobalMixture.from_formula("y ~ x", DATA, common="~ z", n_components=2)


def by_row(p):
    first = stats.t.logpdf(DATA.y, p[2], p[0] + p[6] * DATA.z, p[1])
    second = stats.norm.logpdf(DATA.y, p[3] + p[4] * DATA.x + p[6] * DATA.z, p[5])
    return np.logaddexp(first + special.log_expit(-p[7]), second + special.log_expit(p[7]))


def llf(p):
    return by_row(p).sum()


def test_likelihood_and_score(model):
    assert model.param_names == [
        *("comp1.Intercept", "sigma1", "df1"),
        *("comp2.Intercept", "comp2.x", "sigma2"),
        *("common.z", "concomitant2.Intercept"),
    ]
    assert model.loglike(START) == pytest.approx(llf(START), abs=1e-9)
    assert_allclose(model.score(START), approx_fprime(np.array(START), llf, centered=True), 1e-6)


def test_fit_errors_predictions_and_draws(model):
    fit = model.fit(start_params=START)
    best = optimize.minimize(lambda p: -llf(p), fit.params)
    assert fit.llf == pytest.approx(-best.fun, abs=1e-5)
    covariance = np.linalg.inv(-approx_hess(fit.params.to_numpy(), llf))
    assert_allclose(fit.bse, np.sqrt(np.diag(covariance)), rtol=2e-3)
    assert_allclose(fit.log_score(), by_row(fit.params.to_numpy()))
    median = fit.predict_quantile(0.5, DATA[:5]).iloc[:, 0]
    assert_allclose(np.diag(fit.predict_cdf(median, DATA[:5])), 0.5)
    for conditional in (False, True):
        assert stats.ks_2samp(fit.simulate(0, conditional=conditional), DATA.y).pvalue > 0.01
    assert "df" in str(fit.summary().tables[1]) and "df" not in str(fit.summary().tables[2])


def test_the_search_keeps_their_order(model):
    assert model.fit().llf == pytest.approx(model.fit(start_params=START).llf, abs=1e-4)
