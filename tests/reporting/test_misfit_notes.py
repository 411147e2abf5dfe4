"""The notes from the quick checks, the summary's closing line, and the residuals' bands."""

import numpy as np
import pandas as pd
import pytest

from lmmformula import GlobalMixture, LatentMixture, RandomIntercept

pytestmark = pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")


def rows(m=60, n=10, seed=0):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(m), n)
    columns = {"x": rng.lognormal(size=m * n), "b": rng.normal(size=m)[g]}
    return pd.DataFrame({"g": g, "t": np.arange(m * n) % n, "e": rng.normal(size=m * n), **columns})


def test_a_curve_is_named_in_place_of_more_components():
    data = rows().assign(y=lambda d: np.log(d.x) + 0.3 * d.e)
    results = LatentMixture.from_formula("y ~ x", data, groups="g", n_components=[1, 2]).fit()
    notes = " ".join(results.notes)
    assert "Try formula='y ~ x + np.log(x)'." in notes and "K = 2 is the largest" in notes
    assert "Add larger values" not in notes
    best = results.alternatives().iloc[0]
    right = GlobalMixture.from_formula("y ~ x + np.log(x)", data, n_components=1).fit()
    assert "np.log(x)" in best["change"] and best["bic"] == pytest.approx(right.bic)


def test_serial_correlation_and_a_cap_in_some_periods_have_notes():
    data = rows(m=200)
    walk = data.e.groupby(data.g).cumsum()
    capped = (data.b + data.e).where(data.t > 1, (data.b + data.e).clip(upper=1.0))
    for y, words in ((walk, "serial correlation over 't'"), (capped, "top-coded")):
        results = RandomIntercept.from_formula("y ~ t + (1 | g)", data.assign(y=y)).fit()
        assert any(words in note for note in results.notes)


@pytest.mark.parametrize(("gap", "noted"), [(0.0, True), (8.0, False)])
def test_classes_that_differ_mainly_in_spread(gap, noted):
    data = rows().assign(y=lambda d: np.where(d.t < 4, gap + 4 * d.e, d.e))
    notes = GlobalMixture.from_formula("y ~ 1", data[["y"]], n_components=2).fit().notes
    assert any("mainly in their spread" in note for note in notes) == noted


def test_a_slope_alone_gets_its_intercept():
    data = rows().assign(y=lambda d: 2 * d.b + d.b[::-1].to_numpy() * (d.t - 4) + d.e)
    data["t"] -= 4
    both = RandomIntercept.from_formula("y ~ t + (1 + t | g)", data).fit()
    for given, change in (
        ({"formula": "y ~ t + (0 + t | g)"}, "formula='y ~ t + (1 + t | g)'"),
        ({"formula": "y ~ t", "groups": "g", "re_formula": "~ t - 1"}, "re_formula='~ 1 + t'"),
    ):
        results = RandomIntercept.from_formula(data=data, **given).fit()
        assert f"Try {change}." in results.notes[0]
        table = results.alternatives().set_index("change")
        assert table.loc[change, "bic"] == pytest.approx(both.bic, abs=0.01)


def test_alternatives_try_a_common_shape_and_box_cox():
    data = rows(m=30).assign(y=lambda d: (10 + 5 * (d.t % 2) + d.e) ** 2)[["y"]]
    table = GlobalMixture.from_formula("y ~ 1", data, n_components=2).fit().alternatives()
    for given in ({"common_shape": True}, {"family": "boxcox"}):
        ((name, value),) = given.items()
        again = GlobalMixture.from_formula("y ~ 1", data, n_components=2, **given).fit()
        listed = table.set_index("change").loc[f"{name}={value!r}", "bic"]
        assert listed == pytest.approx(again.bic, abs=0.05)


def test_a_change_is_compared_with_this_model_at_the_same_k():
    data = rows(m=30).assign(y=lambda d: 10 * (d.t % 5) - 20 + d.e)[["y"]]
    results = GlobalMixture.from_formula("y ~ 1", data, n_components=[3, 4, 5]).fit()
    table = results.alternatives().set_index("change")
    assert table.loc["(this fit)"].tolist() == [5, results.bic, 0.0]
    others = table.drop("(this fit)")
    assert others["n_components"].max() <= 4 and table["difference"].is_monotonic_increasing
    assert np.allclose(others["bic"] - others["difference"], results.selection["bic"][:2].min())


def test_notes_that_ask_nothing_become_the_closing_line():
    data = rows().assign(y=lambda d: np.random.default_rng(0).poisson(np.exp(d.b / 2)))
    results = RandomIntercept.from_formula("y ~ 1 + (1 | g)", data, family="poisson").fit()
    assert len(results.notes) == 2 and "observed information matrix" in results.notes[1]
    assert results.summary().extra_txt == (
        "[1] The log-likelihood's error is below 0.001; standard errors are not robust. "
        "See results.notes."
    )


def share_in_band(axis, points):
    band = axis.collections[1].get_paths()[0]
    return band.contains_points(points).mean()


def test_the_bands_hold_a_right_model_and_not_a_wrong_one():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    data = rows(m=300, n=3)
    shares = []
    for y in (data.x + 2 * data.b + data.e, 3 * np.log(data.x) + 2 * data.b + data.e):
        results = RandomIntercept.from_formula("y ~ x + (1 | g)", data.assign(y=y)).fit()
        axes = results.plot_diagnostics(x="x").axes
        shares.append(share_in_band(axes[2], axes[2].lines[0].get_xydata()[1:-1]))
        assert axes[2].get_xlabel() == "x"
        # In groups of three the residuals are narrower than standard normal, and so is the band.
        assert results.resid_quantile.std() < 0.8
        if len(shares) == 1:
            assert share_in_band(axes[0], axes[0].collections[0].get_offsets()) > 0.8
    assert shares[0] > 0.75 and shares[1] < 0.5
    with pytest.raises(ValueError, match="no column 'xx'"):
        results.plot_diagnostics(x="xx")
    weighted = RandomIntercept.from_formula(
        "e ~ x + (1 | g)", data.assign(w=1 + data.g % 2), sampling_weights="w"
    ).fit()
    assert "No band" in weighted.plot_diagnostics(x=data.t).axes[0].get_title()
    pyplot.close("all")
