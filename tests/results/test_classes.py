"""Classification, and outside variables corrected for it."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special
from statsmodels.iolib.summary2 import summary_col

from lmmformula import (
    ConvergenceWarning,
    DataWarning,
    GlobalMixture,
    LatentMixture,
    LocalMixture,
    RandomIntercept,
    load,
)


def sample(seed=0, m=600, n=1, gap=3.0, k=2):
    """Simulated. Each group has one class, which `w` predicts and which moves `v`."""
    rng = np.random.default_rng(seed)
    w = rng.normal(size=m)
    z = (np.outer(w, np.arange(k)) * 0.8 + rng.gumbel(size=(m, k))).argmax(axis=1)
    people = pd.DataFrame({"g": np.arange(m) + 100, "w": w, "z": z, "v": rng.normal(z, 1)})
    people["kind"] = np.where(rng.random(m) < 0.2 + 0.25 * z, "a", "b")
    data = people.loc[people.index.repeat(n)].reset_index(drop=True)
    x = rng.normal(size=m * n)
    return data.assign(x=x, y=rng.normal(x + gap * data["z"] / np.sqrt(n), 1))


def fit(data, groups=None, k=2, fitting=None, **options):
    model = GlobalMixture.from_formula("y ~ x", data, groups=groups, n_components=k, **options)
    return model.fit(**fitting or {})


def bch_weights(posterior, weights=1.0):
    assigned = np.eye(posterior.shape[1])[posterior.argmax(axis=1)]
    mass = posterior * np.reshape(weights, (-1, 1))
    errors = mass.T @ assigned / mass.sum(axis=0)[:, None]
    return assigned @ np.linalg.inv(errors) * np.reshape(weights, (-1, 1))


@pytest.fixture(scope="module")
def rows():
    return (data := sample(k=3, m=900, gap=4.0)), fit(data, k=3)


@pytest.fixture(scope="module")
def panel():
    return (data := sample(m=200, n=5)), fit(data, "g")


def test_classes_and_their_table(rows, panel):
    for results, posterior in (
        (rows[1], rows[1].responsibilities),
        (panel[1], panel[1].posterior_pi),
    ):
        classes, table = results.classes, results.classification_table()
        assert classes.equals(posterior.idxmax(axis=1))
        assert table["n"].tolist() == classes.value_counts().sort_index().tolist()
        assert np.allclose(table["share"], table["n"] / len(classes))
        assert np.allclose(table[posterior.columns], posterior.groupby(classes).mean())


def test_the_summary_of_classes_of_groups_outlives_the_data(panel):
    data = panel[0].iloc[37:].assign(u=lambda frame: 1 + frame["g"] % 3)
    results = fit(data, "g", sampling_weights="u")
    share = np.average(results.posterior_pi["comp1"], weights=data.groupby("g")["u"].first())
    results.save(file := io.BytesIO(), remove_data=True)
    text = str(load(file.getvalue()).summary())
    assert f"{share:.1%} of the groups" in text and f"{results.entropy:.3f}" in text
    assert load(file.getvalue()).classes.equals(results.classes)


def test_the_means_are_the_formula_written_out(rows):
    data, results = rows
    data = data.assign(v=data["v"].mask(data.index % 7 == 0))
    table, weights = (
        results.class_means(["v", "kind"], data),
        bch_weights(results.responsibilities.to_numpy()),
    )
    assert list(table) == ["estimate", "se", "lower", "upper", "pvalue"]
    assert table.index.names == ["variable", "component"]
    for name, values in {"v": data["v"], "kind[a]": 1.0 * (data["kind"] == "a")}.items():
        seen = values.notna()
        by_hand = values[seen].to_numpy() @ weights[seen] / weights[seen].sum(axis=0)
        assert np.allclose(table.loc[name, "estimate"], by_hand, rtol=1e-10)
    assert (table["pvalue"] < 1e-6).all()


def test_the_logit_maximises_the_weighted_likelihood(rows):
    data, results = rows
    weights, x = (
        bch_weights(results.responsibilities.to_numpy()),
        sm.add_constant(data["w"]).to_numpy(),
    )

    def loss(coef):
        logits = x @ np.column_stack([np.zeros(2), coef.reshape(2, 2).T])
        return -(weights * special.log_softmax(logits, axis=1)).sum()

    found = results.class_regression("~ w", data)
    assert np.allclose(found.params, optimize.minimize(loss, np.zeros(4)).x, atol=1e-4)
    assert list(found.params.index) == ["comp2.Intercept", "comp2.w", "comp3.Intercept", "comp3.w"]


def test_with_sure_classes_it_is_the_ordinary_analysis():
    data = sample(gap=30.0).assign(c=np.arange(600) // 10)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data["c"]}}
    results = fit(data, fitting=options)
    options["cov_kwds"] |= {"use_correction": False}
    logit = sm.Logit(data["z"], sm.add_constant(data["w"])).fit(disp=0, **options)
    means = sm.OLS(data["v"], pd.get_dummies(data["z"], dtype=float)).fit(**options)
    table = results.class_means("v", data)
    for ours, theirs in ((results.class_regression("~ w", data), logit), (table, means)):
        assert np.allclose(ours.params, theirs.params, rtol=1e-6)
        assert np.allclose(ours.bse, theirs.bse * np.sqrt(60 / 59), rtol=1e-5)
    assert np.log(table["pvalue"].iloc[0]) == pytest.approx(
        np.log(means.t_test([1, -1]).pvalue), rel=0.03
    )


def test_the_errors_are_the_jackknifes_with_the_fit_redone():
    data = sample(m=300, gap=2.8).assign(c=np.arange(300) // 5)
    results = fit(data, fitting={"cov_type": "cluster", "cov_kwds": {"groups": "c"}})
    assigned, x = (
        np.eye(2)[results.responsibilities.to_numpy().argmax(axis=1)],
        sm.add_constant(data["w"]),
    )
    found = []
    for c in range(60):
        kept = (data["c"] != c).to_numpy()
        posterior = fit(
            data[kept], fitting={"start_params": results.params}
        ).responsibilities.to_numpy()
        weights = assigned[kept] @ np.linalg.inv(
            posterior.T @ assigned[kept] / posterior.sum(axis=0)[:, None]
        )
        z = x[kept].to_numpy()
        coef = optimize.root(
            lambda b, u=weights, z=z: (u[:, 1] - special.expit(z @ b)) @ z, [0, 0]
        ).x
        found.append([*data["v"][kept] @ weights / weights.sum(axis=0), *coef])
    ours = [*results.class_means("v", data)["se"], *results.class_regression("~ w", data).bse]
    assert np.allclose(ours, np.std(found, axis=0) * np.sqrt(59), rtol=0.12)


def test_weights_count(rows):
    data = rows[0].iloc[:400].assign(n=1 + np.arange(400) % 3)
    counted = fit(data, k=3, freq_weights="n")
    spelt = data.loc[data.index.repeat(data["n"])].reset_index(drop=True)
    repeated = fit(spelt, k=3)
    assert np.allclose(counted.classification_table(), repeated.classification_table())
    assert np.allclose(counted.class_means("v", data), repeated.class_means("v", spelt), rtol=1e-4)
    ours, theirs = counted.class_regression("~ w", data), repeated.class_regression("~ w", spelt)
    assert np.allclose(
        ours.summary_frame(), theirs.summary_frame(), rtol=1e-3
    ) and ours.nobs == len(spelt)
    survey = fit(data, k=3, sampling_weights="n").class_means("v", data)
    assert np.allclose(survey["estimate"], counted.class_means("v", data)["estimate"], atol=1e-3)
    assert (survey["se"] > counted.class_means("v", data)["se"]).all()


def test_variables_are_matched_by_index_or_by_label(rows, panel):
    data, results = rows
    table = results.class_means("v", data)
    assert np.allclose(results.class_means("v", data.sample(frac=1, random_state=0)), table)
    assert np.allclose(results.class_means("v", data["v"]), table)
    with pytest.raises(ValueError, match="renumbered"):
        results.class_means("v", data.iloc[5:].reset_index(drop=True))
    data, results = panel
    table, people = results.class_means("v", data), data.groupby("g")[["v"]].first()[::-1]
    sparse = data.assign(v=data["v"].where(data.index % 5 == 2))
    for given in (people, people.reset_index(), people.rename_axis(None), data[["v"]], sparse):
        assert np.allclose(results.class_means("v", given), table)
    for call in (
        lambda: results.class_means("x", data),
        lambda: results.class_regression("~ w + x", data),
    ):
        with pytest.raises(ValueError, match="'x' varies within 200 groups"):
            call()


def test_a_variable_of_groups_where_rows_have_the_classes():
    """A row's neighbours inform its class, and would make the usual weights overshoot."""
    rng = np.random.default_rng(0)
    w, g = rng.integers(2, size=1500), np.repeat(np.arange(1500), 6)
    z = rng.random(9000) < rng.beta(0.3 + 0.5 * w, 0.8 - 0.5 * w)[g]
    data = pd.DataFrame({"y": rng.normal(2.4 * z, 1), "g": g, "w": w[g]})
    results = LatentMixture.from_formula("y ~ 1", data, groups="g", n_components=2).fit(n_starts=1)
    truth = data["w"].groupby(z).mean().to_numpy()
    usual = bch_weights(results.responsibilities.to_numpy())
    table = results.class_means("w", data.groupby("g")[["w"]].first())
    error = np.abs(table["estimate"] - truth).max()
    assert error < 0.012 < np.abs(data["w"] @ usual / usual.sum(axis=0) - truth).max()
    assert "clustered by g" in results.class_regression("~ w", data).notes[-1]


def test_other_data_and_random_effects(panel):
    data, results = panel
    again = results.apply(other := sample(1, m=200, n=5))
    assert np.allclose(
        again.class_means("v", other)["estimate"], other.groupby("z")["v"].mean(), atol=0.15
    )
    data = data.assign(
        y=data["y"] + 2 * data["z"] + np.random.default_rng(1).normal(0, 0.7, 200).repeat(5)
    )
    table = fit(data, "g", random_intercept=True).class_means("v", data)
    assert (np.abs(table["estimate"] - [0, 1]) < 3 * table["se"]).all() and table["se"].max() < 0.15


def test_warnings_and_refusals(rows):
    data, results = rows
    with pytest.warns(DataWarning, match="poorly separated"):
        fit(poor := sample(gap=1.9, m=3000)).class_means("v", poor)
    with pytest.warns(DataWarning, match="'x' is in the model"):
        results.class_means("x", data)
    with pytest.warns(ConvergenceWarning, match="no maximum"):
        found = results.class_regression("~ sure", data.assign(sure=results.classes == "comp1"))
    assert found.params.isna().all()
    for formula, words in (("z ~ w", "one-sided"), ("~ nothing", "nothing")):
        with pytest.raises(ValueError, match=words):
            results.class_regression(formula, data)
    with pytest.raises(ValueError, match="only one component"):
        fit(data, k=1).class_means("v", data)
    panel = sample(m=10, n=20)
    for kind in (RandomIntercept, LocalMixture):
        options = {"n_components": 1} if kind is LocalMixture else {}
        other = kind.from_formula("y ~ x", panel, groups="g", **options).fit()
        assert not hasattr(other, "classes")
        for call in (other.classification_table, lambda other=other: other.class_means("v", panel)):
            with pytest.raises(ValueError, match="no classes"):
                call()


def test_tables_stand_beside_parameters(rows):
    data, results = rows
    tables = [
        results.get_margeff(),
        results.delta_method(lambda p: {"ratio": p["sigma1"] / p["sigma2"]}),
        results.class_means("v", data),
        results.class_regression("~ I(double * w) + kind", data, eval_env={"double": 2.0}),
    ]
    text = summary_col(
        [results, *tables], stars=True, info_dict={"N": lambda r: f"{r.nobs}"}
    ).as_latex()
    for table in tables:
        assert f"{table.params.iloc[-1]:.4f}" in text and f"({table.bse.iloc[-1]:.4f})" in text
    assert "kind{[}T.b{]}" in tables[-1].summary().as_latex() and "comp3" in tables[2].to_latex()


def test_bic_of_groups_can_choose_another_k():
    data = sample(m=24, n=60, gap=3.2)
    model = GlobalMixture.from_formula("y ~ x", data, groups="g", n_components=[1, 2])
    usual, by_groups = model.fit(), model.fit(criterion="bic_groups")
    assert (usual.n_components, by_groups.n_components) == (1, 2)
    deviance, size = -2 * by_groups.llf, by_groups.n_params
    assert by_groups.bic_groups == pytest.approx(deviance + size * np.log(24))
    assert by_groups.sabic == pytest.approx(deviance + size * np.log(26 / 24))
    assert by_groups.selection.loc[2, "bic_groups"] == by_groups.bic_groups
    assert "BIC_GROUPS" in str(by_groups.summary()) and "bic_groups" not in usual.selection
    alone = fit(data, k=[1], fitting={"criterion": "sabic"})
    assert alone.sabic == pytest.approx(-2 * alone.llf + 3 * np.log(1442 / 24))
    with pytest.raises(ValueError, match="has none"):
        fit(data, fitting={"criterion": "bic_groups"})


def test_the_band_and_the_observed_means(panel):
    data = panel[0].assign(t=np.tile(np.arange(5), 200))
    results = GlobalMixture.from_formula("y ~ t", data, groups="g", n_components=2).fit()
    axis = results.plot_components("t", band=True, observed=True).axes[0]
    resp = results.responsibilities["comp1"]
    means = (resp * data["y"]).groupby(data["t"]).sum() / resp.groupby(data["t"]).sum()
    assert np.allclose(axis.lines[1].get_ydata(), means)
    at_zero = [y for x, y in axis.collections[2].get_paths()[0].vertices if x == 0]
    assert np.allclose([min(at_zero), max(at_zero)], results.conf_int().loc["comp1.Intercept"])
    assert len(axis.collections[0].get_segments()) == 200
