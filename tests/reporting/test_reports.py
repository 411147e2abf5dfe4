"""Summaries and plots keep names and labels as text."""

import csv
import io
import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import clustered
from matplotlib import font_manager
from scipy import stats
from statsmodels.iolib.summary import Summary

from lmmformula import DataWarning, GlobalMixture, LatentMixture, LocalMixture, RandomIntercept

NASTY = "=<b>&50%$_{a}\\^$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def nasty():
    data = clustered(m=12, n=20).rename(columns={"y": NASTY, "x": "=x+1"})
    data = data.assign(g=NASTY + data.g.astype(str), kind=data.kind + "<i>")
    return LatentMixture.from_formula(
        f"Q({NASTY!r}) ~ `=x+1` + kind", data, groups="g", n_components=2
    ).fit()


def test_summary_shows_every_estimate(results):
    summary = results.summary(alpha=0.1)
    assert isinstance(summary, Summary) and len(summary.tables) == 5
    for text in (str(summary), summary.as_html(), summary.as_latex(), summary.as_csv()):
        for value in (
            results.params["comp2.x"],
            results.bse["dirichlet1.w"],
            results.conf_int(0.1).loc["sigma1", 1],
        ):
            assert f"{value:.4f}" in text
        assert f"{results.bic:.2f}" in text and "largest candidate" in text
    assert max(map(len, str(summary).splitlines())) == 78


def test_names_stay_text(nasty):
    summary = nasty.summary()
    for html in (summary.as_html(), summary._repr_html_(), summary.tables[0].as_html()):
        assert "<b>" not in html and "<i>" not in html and "&lt;b&gt;&amp;50%" in html
    latex = summary.as_latex()
    assert r"\textless{}b\textgreater{}\&50\%\$\_\{a\}" in latex and not re.search(
        r"(?<!\\)%", latex
    )
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert "'=x+1" in cells and not any(cell.startswith("=") for cell in cells)


@pytest.mark.parametrize("name", ["density", "pi", "selection", "convergence", "diagnostics"])
def test_every_plot_draws_where_it_is_told(nasty, name):
    plot = getattr(nasty, f"plot_{name}")
    plot().savefig(io.BytesIO())
    figure, axis = plt.subplots()
    assert plot(ax=axis) is figure and axis.has_data() and len(figure.axes) == 1
    assert plot(fig=(figure := plt.figure())) is figure and figure.axes[0].has_data()


def test_the_density_drawn_is_the_one_predicted(results, data):
    grid = np.linspace(-4, 8, 30)
    own, marginal = results.plot_density(3, y=grid, at={"x": 0.5}).axes[0].lines
    rows = data[data.g == 3].assign(x=0.5)
    np.testing.assert_allclose(own.get_ydata(), results.predict_density(grid, rows).mean())
    np.testing.assert_allclose(
        marginal.get_ydata(), results.predict_density(grid, rows, True).mean()
    )


def test_the_density_plot_counts_a_row_as_often_as_its_frequency():
    table = pd.DataFrame({"y": [0, 1, 2, 3], "x": [0, 1, 0, 1], "n": [50, 30, 15, 5]})
    fit = GlobalMixture.from_formula(
        "y ~ x", table, family="poisson", n_components=1, freq_weights="n"
    ).fit()
    axis = fit.plot_density(y=table.y).axes[0]
    density = 0.65 * stats.poisson.pmf(table.y, 30 / 65) + 0.35 * stats.poisson.pmf(
        table.y, 45 / 35
    )
    np.testing.assert_allclose(axis.lines[0].get_ydata(), density, atol=1e-5)
    np.testing.assert_allclose(axis.patches[0].get_data().values, table.n / 100)
    assert "n = 100" in axis.get_title()


def test_the_density_plot_holds_an_exposure_where_it_is_told():
    data = pd.DataFrame({"y": [1, 3, 7, 9], "years": [1.0, 2.0, 3.0, 4.0]})
    fit = GlobalMixture.from_formula(
        "y ~ 1", data, family="poisson", n_components=1, exposure="years"
    ).fit()
    counts = np.arange(6)
    (line,) = fit.plot_density(y=counts, at={"years": 1}).axes[0].lines
    np.testing.assert_allclose(line.get_ydata(), stats.poisson.pmf(counts, 2.0), atol=1e-5)


def test_the_comparators_and_counts_plot(data):
    for model in (
        GlobalMixture.from_formula("g ~ x", data, family="negbin", n_components=1),
        LocalMixture.from_formula("y ~ 1", data, groups="g", n_components=1),
        RandomIntercept.from_formula("y ~ x", data, groups="g"),
    ):
        fit = model.fit()
        assert fit.plot_density().axes[0].has_data() and len(fit.plot_diagnostics().axes) == 3


def test_japanese_labels_get_a_font_or_one_hint(data, monkeypatch):
    fit = LatentMixture.from_formula(
        "y ~ x", data.assign(g="駅" + data.g.astype(str)), groups="g", n_components=2
    ).fit()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit.plot_density().savefig(io.BytesIO())
    assert [w.category for w in caught] in ([], [DataWarning])
    monkeypatch.setattr(
        font_manager.fontManager,
        "ttflist",
        [f for f in font_manager.fontManager.ttflist if "DejaVu" in f.name],
    )
    with pytest.warns(DataWarning, match="Noto Sans CJK") as hints:
        fit.plot_pi().savefig(io.BytesIO())
    assert len(hints) == 1


@pytest.mark.parametrize("weighted", [False, True])
def test_the_density_of_many_rows_does_not_depend_on_their_order(weighted):
    """Every second row is in the second period, as in a sorted panel."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": np.arange(3600) % 2, "x": rng.normal(size=3600)})
    data["y"] = 6 * data.t + data.x + rng.normal(size=3600)
    data["w"] = np.where(rng.random(3600) < 0.02, 1 + 200 * data.t, 1) if weighted else 1
    fit = GlobalMixture.from_formula("y ~ t + x", data, n_components=1, freq_weights="w").fit()
    grid = np.linspace(-4, 10, 29)
    (line,) = fit.plot_density(y=grid).axes[0].lines
    exact = np.average(fit.predict_density(grid), axis=0, weights=data.w)
    np.testing.assert_allclose(line.get_ydata(), exact, atol=0.03 * exact.max())


def test_the_density_plot_holds_a_level_as_the_fit_coded_it():
    rng = np.random.default_rng(0)
    levels = ["lo", "mid", "hi"]
    f = pd.Categorical(np.tile(levels, 30), levels, ordered=True)
    data = pd.DataFrame({"f": f, "y": 3 * (f >= "mid") + rng.normal(size=90)})
    fit = GlobalMixture.from_formula("y ~ I(f >= 'mid')", data, n_components=1).fit()
    grid = np.linspace(-2, 5, 8)
    (line,) = fit.plot_density(y=grid, at={"f": "hi"}).axes[0].lines
    np.testing.assert_allclose(line.get_ydata(), fit.predict_density(grid).iloc[2])
    with pytest.raises(ValueError, match="at: 'f' has no level 'Mid'"):
        fit.plot_density(at={"f": "Mid"})
    with pytest.warns(DataWarning, match="at: 'y' is in no term"):
        fit.plot_density(at={"y": 0.0})


def test_the_density_plot_takes_a_share_for_a_bool_and_a_value_for_each_row(data):
    fit = GlobalMixture.from_formula("y ~ x + upper", data, n_components=1).fit()
    grid = np.linspace(-4, 8, 9)
    (line,) = fit.plot_density(y=grid, at={"upper": 0.5, "x": data.z.to_numpy()}).axes[0].lines
    means = np.c_[np.ones(len(data)), data.z, np.full(len(data), 0.5)] @ fit.params.iloc[:3]
    exact = stats.norm.pdf(grid, means[:, None], fit.params["sigma1"]).mean(axis=0)
    np.testing.assert_allclose(line.get_ydata(), exact)


def test_the_convergence_plot_says_when_it_includes_a_prior(data):
    fit = GlobalMixture.from_formula("y ~ x", data, n_components=2).fit(prior="weak")
    axis = fit.plot_convergence().axes[0]
    assert axis.get_ylabel() == "log-likelihood + log prior"
    assert "reported" not in [line.get_label() for line in axis.lines]
