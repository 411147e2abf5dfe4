"""Wald tests, sandwiches, and the table packages."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

from lmmformula import GlobalMixture, LatentMixture, LmmWarning, RandomIntercept


@pytest.fixture(params=["patsy", "formulaic"])
def statsmodels_engine(request):
    options = getattr(sm.formula, "options", None) or getattr(
        __import__("statsmodels.formula").formula, "options", None
    )
    if options is None:
        pytest.skip("this statsmodels has one formula engine")
    before, options.formula_engine = options.formula_engine, request.param
    yield
    options.formula_engine = before


def test_constraints_as_strings(results, statsmodels_engine):
    p, v = results.params, results.cov_params()
    test = results.t_test("comp1.x = comp2.x")
    assert_allclose(test.effect, p["comp1.x"] - p["comp2.x"])
    assert_allclose(
        test.sd**2,
        v.loc["comp1.x", "comp1.x"] + v.loc["comp2.x", "comp2.x"] - 2 * v.loc["comp1.x", "comp2.x"],
    )
    names = ["comp1.kind[T.b]", "comp2.kind[T.b]", "comp1.z"]
    r = np.array([[1, -1, 0], [0, 1, -1]])
    expected = r @ p[names] @ np.linalg.solve(r @ v.loc[names, names] @ r.T, r @ p[names])
    joint = results.wald_test(" = ".join(names))
    assert_allclose([joint.statistic, joint.pvalue], [expected, stats.chi2.sf(expected, 2)])
    assert_allclose(results.f_test(" = ".join(names)).fvalue, expected / 2)
    assert_allclose(results.wald_test(" = ".join(names), cov_p=4 * v).statistic, expected / 4)
    assert_allclose(results.t_test(np.eye(16)).pvalue, results.pvalues)
    assert_allclose(results.t_test(pd.Series({"comp2.x": -1, "comp1.x": 1})).effect, test.effect)
    assert_allclose(
        results.t_test("2 * comp1.z = 1.4").tvalue, (p["comp1.z"] - 0.7) / results.bse["comp1.z"]
    )
    with pytest.raises(ValueError, match=r"Did you mean 'comp1.x'"):
        results.t_test("comp1.xx = 0")


def test_terms_and_pairs(results):
    table = results.wald_test_terms().table
    one = results.wald_test("comp2.kind[T.b] = 0, comp2.kind[T.c] = 0")
    assert_allclose(table.loc["comp2.kind"], [one.statistic, one.pvalue, 2])
    assert_allclose(
        table.loc["x", "statistic"], results.wald_test("comp1.x = 0, comp2.x = 0").statistic
    )
    assert_allclose(table.loc["dirichlet2.w", "statistic"], results.tvalues["dirichlet2.w"] ** 2)
    assert table.loc["kind", "df_constraint"] == 4
    pairs = results.t_test_pairwise("comp1.kind").result_frame
    assert_allclose(
        pairs.loc["c-b", "coef"],
        results.params["comp1.kind[T.c]"] - results.params["comp1.kind[T.b]"],
    )


def test_every_inherited_public_name_is_overridden_or_reviewed(results):
    assert isinstance(results, LikelihoodModelResults)
    public = [name for name in dir(LikelihoodModelResults) if not name.startswith("_")]
    owners = {n: next(c for c in type(results).__mro__ if n in vars(c)).__module__ for n in public}
    assert [name for name, owner in owners.items() if not owner.startswith("lmmformula")] == [
        "f_test"
    ]
    assert_allclose(results.cov_params(column=[0, 1]), results.cov_params().iloc[:2, :2])
    assert_allclose(results.cov_params(r_matrix=np.eye(16)[:2]), results.cov_params().iloc[:2, :2])
    assert_allclose(results.conf_int(0.1)[1], results.params + stats.norm.isf(0.05) * results.bse)


def test_sandwich_matches_statsmodels_at_one_component(data):
    fit = LatentMixture.from_formula("y ~ x + w", data, groups="g", n_components=1).fit(
        cov_type="cluster"
    )
    ols = smf.ols("y ~ x + w", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.g, "use_correction": False}
    )
    assert_allclose(fit.bse[:3], ols.bse * np.sqrt(40 / 39), rtol=1e-5)
    rows = GlobalMixture.from_formula("y ~ x + w", data, n_components=1).fit(cov_type="cluster")
    assert_allclose(
        rows.bse[:3], smf.ols("y ~ x + w", data).fit().HC0_se * np.sqrt(320 / 319), rtol=1e-5
    )


def test_sandwich_is_made_of_the_clusters_scores(data):
    options = {"groups": "g", "dirichlet": "~ w", "common": "~ z", "n_components": 2}
    fit = LatentMixture.from_formula("y ~ x", data, **options).fit(cov_type="cluster")
    total = fit.model.score(fit.params)
    scores = np.array(
        [
            total
            - LatentMixture.from_formula("y ~ x", data[data.g != i], **options).score(fit.params)
            for i in range(40)
        ]
    )
    bread = np.linalg.inv(fit.model.hessian(fit.params))
    assert_allclose(fit.cov_params(), bread @ scores.T @ scores @ bread * 40 / 39, atol=1e-5)


def test_table_packages(results, data):
    maketables, stargazer = (
        pytest.importorskip("maketables"),
        pytest.importorskip("stargazer.stargazer"),
    )
    fits = [results, GlobalMixture.from_formula("y ~ x", data, n_components=2).fit()]
    fits.append(RandomIntercept.from_formula("y ~ x", data, groups="g").fit())
    value, error = f"{results.params['comp2.x']:.3f}", f"({results.bse['comp2.x']:.3f})"
    for text in (
        summary_col(
            fits, float_format="%.3f", info_dict={"BIC": lambda r: f"{r.bic:.1f}"}
        ).as_text(),
        stargazer.Stargazer(fits).render_html(),
        maketables.ETable(fits, coef_fmt="b:.3f \n (se:.3f)").df.to_string(),
    ):
        assert value in text and error in text and "comp2.x" in text
    assert results.params.index.name is None


def test_a_redundant_constraint_is_not_counted_under_a_given_covariance(results):
    rng = np.random.default_rng(0)
    for _ in range(20):
        two = rng.normal(size=(2, len(results.params)))
        three = np.vstack([two, rng.normal(size=2) @ two])
        given = results.wald_test(three, cov_p=results.cov_params(), scalar=True)
        assert given.df_denom == 2
        assert given.statistic == pytest.approx(results.wald_test(two, scalar=True).statistic)


def test_cov_params_says_what_it_ignores(results):
    row = np.eye(len(results.params))[:1]
    with pytest.warns(LmmWarning, match="other is ignored"):
        results.cov_params(other=row)
    with pytest.warns(LmmWarning, match="column is ignored"):
        results.cov_params(row, column=0)
