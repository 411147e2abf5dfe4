"""Frequencies as true weights, where rows are independent."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from lmmformula import GlobalMixture


@pytest.fixture(scope="module")
def table():
    """Simulated and rounded, with very uneven counts."""
    rng = np.random.default_rng(0)
    x, w = rng.poisson(1.0, 3000), rng.integers(2, size=3000)
    upper = rng.random(3000) < 0.3 + 0.3 * w
    y = rng.poisson(np.exp(np.where(upper, 2.2 - 0.3 * x, 0.2 * x)))
    rows = pd.DataFrame({"y": y + 1, "x": x, "w": w, "c": rng.integers(40, size=3000) * (x == 0)})
    return rows.value_counts().rename("n").reset_index()


def both(table, family="poisson", k=2, **options):
    given = {"family": family, "n_components": k, "concomitant": "~ w"}
    rows = table.loc[table.index.repeat(table["n"])].reset_index()
    counted = GlobalMixture.from_formula("y ~ x", table, freq_weights="n", **given)
    return counted.fit(**options), GlobalMixture.from_formula("y ~ x", rows, **given).fit(**options)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("poisson", {}),
        ("poisson", {"cov_type": "robust"}),
        ("poisson", {"cov_type": "cluster", "cov_kwds": {"groups": "c"}}),
        ("gaussian", {"prior": "weak"}),
        ("gamma", {"prior": "weak", "cov_type": "robust"}),
    ],
)
@pytest.mark.filterwarnings("ignore:'y' is heaped")
def test_the_fit_is_that_of_the_repeated_rows(table, family, options):
    counted, rows = both(table, family, **options)
    assert np.allclose(counted.params, rows.params, atol=2e-4)
    assert np.allclose(counted.bse, rows.bse, rtol=2e-3)
    for name in ("llf", "bic", "icl", "entropy", "shares"):
        assert np.allclose(getattr(counted, name), getattr(rows, name), rtol=1e-4), name


def test_resampling_draws_observations_and_not_rows_of_the_table(table):
    counted, rows = both(table, k=[1, 2], criterion="cv")
    assert np.allclose(counted.selection["cv"], rows.selection["cv"], atol=0.003)
    for kind in ("cluster", "parametric"):
        ratio = counted.bootstrap(40, kind, n_jobs=1).bse / counted.bse
        assert ratio.between(0.55, 1.4).all()
    assert counted.candidates[1].test_components(3, n_jobs=1).draws.max() < 25


def test_a_census_is_never_spelt_out(table):
    census = table.assign(n=table["n"] * 100_000)
    options = {"family": "poisson", "n_components": 2, "freq_weights": "n"}
    small, large = (
        GlobalMixture.from_formula("y ~ x", t, **options).fit() for t in (table, census)
    )
    assert large.nobs == 300_000_000 and large.converged
    assert np.allclose(large.params, small.params, atol=1e-4)
    assert np.allclose(large.bse * np.sqrt(100_000), small.bse, rtol=1e-3)
    means = np.exp(large.model.exog @ large.coef.to_numpy())
    by_hand = special.logsumexp(stats.poisson.logpmf(census[["y"]], means), 1, large.prior_pi)
    assert large.llf == pytest.approx(by_hand @ census["n"], rel=1e-12)
    assert large.bootstrap(3, n_jobs=1).n_failed == 0 and len(large.simulate()) == len(table)
    assert np.isfinite(large.get_margeff().margeff_se).all() and str(large.summary())
    assert large.group_estimates("mean", census, by="w", draws=40)["se"].notna().all()
    with pytest.raises(ValueError, match=r"300,000,000 observations.*too many"):
        large.test_components()
    with pytest.raises(ValueError, match="for a model with groups"):
        GlobalMixture.from_formula("y ~ x", census, groups="c", **options)
