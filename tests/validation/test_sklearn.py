"""The estimator in scikit-learn's own tools, against the models used directly."""

import inspect
import pickle
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import clustered
from numpy.testing import assert_allclose
from sklearn.base import clone, is_regressor
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import lmmformula
from lmmformula import DataWarning, GlobalMixture, LatentMixture, RandomIntercept, families
from lmmformula.sklearn import MixtureRegressor

DATA = clustered(m=12, n=10).assign(weight=lambda d: 1 + d.index % 3)
X = DATA.drop(columns="y")
Y = DATA.y


def test_every_option_of_every_model_is_a_parameter_that_clones():
    regressor = MixtureRegressor("x", groups="g", family=families.StudentT(), n_components=[1, 2])
    params = clone(regressor).set_params(criterion="aic").get_params()
    assert (params["groups"], params["n_components"], params["criterion"]) == ("g", [1, 2], "aic")
    for model in (LatentMixture, GlobalMixture, lmmformula.LocalMixture, RandomIntercept):
        for function in (model.from_formula, model.fit):
            assert set(inspect.signature(function).parameters) <= {
                *params,
                "self",
                "data",
                "unknown",
            }
    assert repr(MixtureRegressor("x", groups="g")) == "MixtureRegressor(formula='x', groups='g')"
    assert is_regressor(regressor) and lmmformula.sklearn.MixtureRegressor is MixtureRegressor


def test_it_is_the_model_itself_and_pickles():
    options = {"groups": "g", "dirichlet": "~ w", "n_components": 2}
    direct = LatentMixture.from_formula("y ~ x + z", DATA, **options).fit(prior="weak", rng=4)
    regressor = MixtureRegressor("~ x + z", prior="weak", random_state=4, **options)
    # y goes by position whatever its index, as everywhere in scikit-learn.
    regressor.fit(X, Y.set_axis(Y.index[::-1]))
    pd.testing.assert_series_equal(regressor.results_.params, direct.params)
    copy = pickle.loads(pickle.dumps(regressor))
    assert_allclose(copy.predict(X), direct.predict())
    assert_allclose(copy.score(X, Y.to_numpy()), direct.log_score().mean())
    assert not hasattr(clone(regressor), "results_") and "y" not in X


def test_cross_val_score_and_a_search_over_a_pipeline_with_group_folds():
    folds = GroupKFold(2)
    expected = []
    for train, test in folds.split(X, groups=X.g):
        direct = RandomIntercept.from_formula("y ~ x", DATA.iloc[train], groups="g").fit()
        expected.append(direct.log_score(DATA.iloc[test]).mean())
    regressor = MixtureRegressor("x", model="RandomIntercept", groups="g")
    assert_allclose(cross_val_score(regressor, X, Y, groups=X.g, cv=folds), expected)
    scaler = make_column_transformer(
        (StandardScaler(), ["x"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(
        scaler.set_output(transform="pandas"), MixtureRegressor("x", groups="g")
    )
    grid = [
        {"mixtureregressor__model": [RandomIntercept]},
        {"mixtureregressor__n_components": [2], "mixtureregressor__formula": ["x + z"]},
    ]
    search = GridSearchCV(pipeline, grid, cv=folds, error_score="raise").fit(X, Y, groups=X.g)
    assert_allclose(search.cv_results_["mean_test_score"][0], np.mean(expected), rtol=1e-6)
    assert search.best_estimator_[-1].results_.n_components == 2
    assert search.predict(X).shape == (len(X),)


def test_weights_count_in_the_fit_and_in_the_score():
    direct = GlobalMixture.from_formula("y ~ x", DATA, n_components=1, sampling_weights="weight")
    expected = np.average(direct.fit().log_score(), weights=X.weight)
    named = MixtureRegressor("x", n_components=1, sampling_weights="weight").fit(X, Y)
    given = MixtureRegressor("x", n_components=1).fit(X, Y, sample_weight=X.weight)
    assert_allclose([named.score(X, Y), given.score(X, Y, X.weight)], expected)


def test_two_columns_own_functions_polars_and_a_regressor_named_y():
    counts = np.column_stack([X.weight, X.upper.astype(int)])
    table = pl.DataFrame({"y1": X.x.to_numpy()})
    options = {"family": "binomial", "n_components": 1}
    regressor = MixtureRegressor("f(y1)", eval_env={"f": np.tanh}, **options)
    regressor = clone(regressor).fit(table, counts)
    direct = GlobalMixture(
        counts, np.column_stack([np.ones(len(X)), np.tanh(X.x)]), **options
    ).fit()
    assert_allclose(regressor.score(table, counts), direct.llf / len(X))


def test_mistakes_are_named():
    regressor = MixtureRegressor("x", n_components=1)
    with pytest.raises(NotFittedError):
        regressor.predict(X)
    with pytest.raises(TypeError, match="Did you mean 'n_components'"):
        MixtureRegressor("x", n_component=2)
    with pytest.raises(TypeError, match="set_output"):
        regressor.fit(X[["x"]].to_numpy(), Y)
    with pytest.raises(ValueError, match="Write 'x'"):
        MixtureRegressor("np.log(y) ~ x").fit(X, Y)
    with pytest.raises(ValueError, match="each of the 120 rows"):
        regressor.fit(X, Y[1:])
    with pytest.raises(TypeError, match="RandomIntercept takes no inflate"):
        MixtureRegressor("x", model=RandomIntercept, groups="g", inflate=0).fit(X, Y)
    with pytest.warns(DataWarning, match="1 of 120 rows"):
        score = regressor.fit(X, Y).score(X.assign(x=X.x.mask(X.index == 0)), Y)
    assert score == regressor.score(X[1:], Y[1:])


def test_without_scikit_learn_the_module_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    monkeypatch.delitem(sys.modules, "lmmformula.sklearn")
    monkeypatch.delattr(lmmformula, "sklearn")
    with pytest.raises(ImportError, match="pip install scikit-learn"):
        lmmformula.sklearn.MixtureRegressor("x")
