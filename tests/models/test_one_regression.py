"""RandomIntercept is the mixture of one component, under plainer names."""

import numpy as np
import pytest
from helpers import with_slopes
from numpy.testing import assert_allclose

from lmmformula import LatentMixture, RandomIntercept


@pytest.mark.parametrize(
    ("effects", "family"), [("1", "gaussian"), ("1 + x", "gaussian"), ("1", "poisson")]
)
def test_both_spellings_have_one_fit_and_one_held_out_score(effects, family):
    data = with_slopes(family, sizes=(4, 9), gap=0.0)
    formula = f"y ~ x + ({effects} | g)"
    alone = RandomIntercept.from_formula(formula, data, family=family).fit(criterion="cv")
    mixture = LatentMixture.from_formula(formula, data, family=family, n_components=1)
    mixture = mixture.fit(criterion="cv")
    assert alone.llf == pytest.approx(mixture.llf, abs=1e-8)
    assert_allclose(alone.params, mixture.params, atol=1e-6)
    assert alone.selection.loc[1, "cv"] == pytest.approx(mixture.selection.loc[1, "cv"], abs=1e-5)
    assert alone.selection.loc[1, "cv"] < alone.log_score().mean()


def test_the_bootstrap_agrees_with_the_information():
    data = with_slopes(m=80, sizes=(4, 9), gap=0.0, sd=(0.6, 0.0))
    model = RandomIntercept.from_formula("y ~ x + (1 | g)", data)
    for kind, cov_type in (("cluster", "robust"), ("parametric", "nonrobust")):
        fit = model.fit(cov_type=cov_type)
        refits = fit.bootstrap(60, kind, n_jobs=1)
        assert refits.n_failed == 0 and list(refits.params) == list(fit.params.index)
        assert_allclose(refits.bse, fit.bse, rtol=0.35)


def test_apply_gives_other_groups_their_shrunken_means():
    fit = RandomIntercept.from_formula("y ~ x + (1 | g)", with_slopes(gap=0.0)).fit()
    other = with_slopes(seed=1, gap=0.0).assign(g=lambda d: d["g"] + 100)
    applied = fit.apply(other)
    a, b, sigma, tau = fit.params
    residuals = (other["y"] - a - b * other["x"]).groupby(other["g"])
    assert_allclose(
        applied.random_effects, residuals.sum() / (residuals.size() + (sigma / tau) ** 2)
    )
    assert type(applied) is type(fit) and applied.bse.equals(fit.bse)
    assert "estimated on other data" in applied.notes[0] and np.isfinite(applied.llf)
