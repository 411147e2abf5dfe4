"""pit, crps and their plot, against closed forms, sums and quadrature."""

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, MODELS, clustered, sample, simulated
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from lmmformula import GlobalMixture, LatentMixture, families
from lmmformula.design.response import Response
from lmmformula.families.distribution import Batch, Distribution
from lmmformula.prediction.crps import crps
from lmmformula.prediction.predictive import Predictive

pytestmark = pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")


def score(family, y, pi, eta, *shape):
    pi, eta = (np.outer(part, np.ones(len(y))) for part in (pi, eta))
    batch = Batch(Distribution(family), eta, tuple(np.reshape(s, (-1, 1)) for s in shape))
    rows = Response(y=y, trials=np.ones(len(y)))
    with np.errstate(all="ignore"):  # as in every prediction
        return crps(Predictive(pi=pi, batches=(batch,), response=rows))


def mean_distance(mean, sd):
    return mean * (2 * stats.norm.cdf(mean / sd) - 1) + 2 * sd * stats.norm.pdf(mean / sd)


@settings(max_examples=25)
@given(st.floats(0.1, 300), st.floats(0.02, 3), st.floats(-6, 6), st.sampled_from([1e-6, 1, 1e7]))
def test_two_normals_have_the_closed_form(gap, sd, odds, unit):
    y = unit * np.array([-40, -1, 0, 0.3, gap / 2, gap, gap + 0.01, 5 * gap])
    mean, sd = unit * np.array([[0, gap], [1, sd]])
    pi = special.softmax([0, odds])
    found = score(families.Gaussian(), y, pi, mean, sd)
    between = pi @ mean_distance(mean[:, None] - mean, np.hypot(sd[:, None], sd)) @ pi
    assert_allclose(found, mean_distance(y[:, None] - mean, sd) @ pi - between / 2, rtol=2e-5)


def by_definition(fit, row, y, edges, **given):
    """Piece by piece; the cdf is smooth, or constant, between `edges`."""
    edges, (points, weights) = np.union1d(edges, y), special.roots_sh_legendre(5)
    grid = (edges[:-1, None] + np.diff(edges)[:, None] * points).ravel()
    squares = (fit.predict_cdf(grid, row, **given).to_numpy()[0] - (grid >= y)) ** 2
    return np.diff(edges) @ squares.reshape(-1, 5) @ weights


@pytest.mark.parametrize("name", CASES)
def test_every_family(name):
    data, formula, _ = sample(name, m=20, two=False)
    fit = GlobalMixture.from_formula(formula, data, family=CASES[name][0], n_components=1).fit()
    rows = data.loc[[data.y.idxmin(), 0, data.y.idxmax()]]
    for at, found in enumerate(fit.crps(rows)):
        row = rows.iloc[[at]]
        levels = special.expit(np.linspace(-16, 16, 200))
        edges = fit.predict_quantile(levels, row).to_numpy()[0]
        edges = np.arange(edges[-1] + 1) if CASES[name][0].discrete else edges
        assert found == pytest.approx(by_definition(fit, row, row.y.item(), edges), rel=2e-5)


KINDS = ["zip", "hurdle", "two-part", "mass inside", "censored", "truncated", "ologit"]


@pytest.mark.parametrize("kind", [*KINDS, "interval"])
def test_held_out_rows_are_uniform_and_scored_by_the_definition(kind):
    data, options, _ = simulated(kind, m=60, n=20)
    train, test = data[::2], data[1::2]
    fit = LatentMixture.from_formula(data=train, groups="g", **options).fit(n_starts=1, n_jobs=1)
    fit.remove_data()
    assert stats.kstest(fit.pit(test), "uniform").pvalue > 0.001
    if kind == "interval":
        with pytest.raises(ValueError, match=r"censored in 600 of them\. Use log_score"):
            fit.crps(test)
        return
    given = {"observed": True} if kind == "censored" else {}
    if given:
        with pytest.raises(ValueError, match=r"'y' is censored .* observed=True"):
            fit.crps(test)
    values = test.y.cat.codes if kind == "ologit" else test.y
    edges = np.append(np.arange(-10, 200, 0.125), np.geomspace(1e-3, 1, 20))
    for at in (values.idxmin(), values.index[5], values.idxmax()):
        row = test.loc[[at]]
        expected = by_definition(fit, row, values[at], edges, **given)
        assert fit.crps(row, **given).item() == pytest.approx(expected, rel=2e-5)


def test_large_counts_are_summed_and_heavy_tails_followed():
    counts = {"y": stats.nbinom(3, 1e-3).rvs(30, random_state=0)}
    fit = GlobalMixture.from_formula("y ~ 1", counts, family="negbin", n_components=1).fit()
    size, k = 1 / fit.params.iloc[1], np.arange(60_000)
    cdf = stats.nbinom.cdf(k, size, size / (size + np.exp(fit.params.iloc[0])))
    assert_allclose(fit.crps(), ((cdf - (k >= counts["y"][:, None])) ** 2).sum(axis=1), rtol=2e-5)
    cauchy, endless = (score(families.StudentT(), np.zeros(1), 1, 0, 1, df) for df in (1, 0.45))
    assert cauchy[0] == pytest.approx(np.log(4) / np.pi, rel=2e-5)
    assert endless[0] == np.inf


@pytest.mark.parametrize("name", MODELS)
def test_every_model_keeps_the_index_and_the_missing_rows(name):
    data, (model, options) = clustered(m=12, n=15), MODELS[name]
    fit = model.from_formula("y ~ x", data, **options).fit(
        **({} if name == "intercept" else {"n_jobs": 1})
    )
    new = data[:4].assign(y=[1.0, np.nan, 0.5, 2.0], x=[0.1, 0.2, np.nan, 0.3]).set_axis([*"abcd"])
    for found in (fit.pit(new), fit.crps(new)):
        assert found.isna().to_dict() == {"a": False, "b": True, "c": True, "d": False}
    assert fit.pit(new)["a"] == pytest.approx(fit.predict_cdf(1.0, new).iloc[0, 0])
    expected = by_definition(fit, new[:1], 1.0, np.arange(-30, 30, 0.1))
    assert fit.crps(new)["a"] == pytest.approx(expected, rel=2e-5)


def test_the_plot_shows_intervals_that_are_too_narrow():
    plt = pytest.importorskip("matplotlib.pyplot")
    y = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    fit = GlobalMixture.from_formula("y ~ 1", {"y": y}, n_components=1).fit()
    figure = fit.plot_calibration(pd.DataFrame({"y": 2 * y}))
    nominal, held = figure.axes[1].lines[-1].get_data()
    plt.close(figure)
    expected = 2 * stats.norm.cdf(stats.norm.ppf(0.5 + nominal / 2) / 2) - 1
    assert_allclose(held, expected, atol=3e-3)
