"""Random formulas over random frames, in each frame library."""

import pickle
import warnings

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
from helpers import (
    ENGINES,
    LIBRARIES,
    OTHER_ROWS,
    ROW_WISE,
    SMOOTH,
    formulas,
    frames,
    in_library,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lmmformula import DataWarning, GlobalMixture

pytestmark = [
    pytest.mark.parametrize("library", LIBRARIES),
    pytest.mark.filterwarnings("ignore:.*as 0 and 1:lmmformula.DataWarning"),
    pytest.mark.filterwarnings("ignore:.*(heaped|top-coded):lmmformula.DataWarning"),
    pytest.mark.filterwarnings("ignore::lmmformula.BoundaryWarning"),
]
ANY_FORMULA = formulas(ROW_WISE + OTHER_ROWS)


def model_of(formula, frame, library, engine, **options):
    data = in_library(frame, library)
    return GlobalMixture.from_formula(
        str(formula), data, engine=engine, n_components=1, eval_env={"pd": pd}, **options
    )


def rows_used(formula, frame):
    """The complete rows, by position, with each lag made beforehand as a column."""
    frame, needed = frame.reset_index(drop=True), ["y"]
    for term in formula.terms:
        if term.is_lag:
            made = eval(term.text, {"I": lambda v: v, "np": np, **dict(frame.items())})
            frame[f"lag_{term.variable}"] = made
        needed.append(f"lag_{term.variable}" if term.is_lag else term.variable)
    return frame.dropna(subset=needed)


def predict_noting_warnings(results, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        return results.predict(data).to_numpy(), [str(warning.message) for warning in caught]


@given(formula=ANY_FORMULA, frame=frames(), engine=ENGINES)
def test_the_design_is_the_engines_own(library, formula, frame, engine):
    model = model_of(formula, frame, library, engine)
    right = formula.right(lambda term: f"lag_{term.variable}" if term.is_lag else term.text)
    rows = rows_used(formula, frame)
    if engine == "formulaic":
        own = formulaic.model_matrix(right, rows, context={"pd": pd}).astype(float)
    else:
        own = patsy.dmatrix(right, rows, return_type="dataframe")
    assert model.exog.shape == own.shape
    if "True]" in "".join(own):  # a bool keeps its name and its place, so only the spans agree
        scaled = own.to_numpy() / np.abs(own).max().to_numpy()
        assert_allclose(
            model.exog @ np.linalg.lstsq(model.exog, scaled, None)[0], scaled, atol=1e-6
        )
    else:
        assert_allclose(model.exog, own, rtol=1e-7, atol=1e-10)
        assert "lag_" in right or model.exog_names == list(own)


@given(formula=ANY_FORMULA, frame=frames(), engine=ENGINES, data=st.data())
def test_a_subset_gets_its_fitted_values_or_a_warning(library, formula, frame, engine, data):
    results = model_of(formula, frame, library, engine).fit(n_jobs=1)
    fitted = pd.Series(results.fittedvalues.to_numpy(), rows_used(formula, frame).index)
    subset = data.draw(st.lists(st.sampled_from(list(fitted.index)), min_size=1, max_size=30))
    found, said = predict_noting_warnings(results, in_library(frame.iloc[subset], library))
    reads_others = [t for t in formula.terms if t in OTHER_ROWS and "median" not in t.text]
    assert len(said) == len(reads_others)
    assert all("depends on the other rows" in message for message in said)
    if not said:
        assert_allclose(found, fitted[subset], rtol=1e-9, atol=1e-9)


@given(
    formula=formulas(SMOOTH, partners=("", ":z")),
    frame=frames(),
    engine=ENGINES,
    family=st.sampled_from(["gaussian", "poisson"]),
)
def test_marginal_effects_are_the_analytic_derivatives(library, formula, frame, engine, family):
    results = model_of(formula, frame, library, engine, family=family).fit(n_jobs=1)
    rows, effects = rows_used(formula, frame), results.get_margeff().margeff
    link = results.fittedvalues.to_numpy() if family == "poisson" else 1.0
    for term, partner in zip(formula.terms, formula.partners, strict=True):
        coef = results.t_test(f"comp1.{term.text}{partner}").effect[0]
        each = coef * link * term.slope(rows[term.variable]) * (rows.z if partner else 1)
        assert effects[term.variable] == pytest.approx(
            np.mean(each), abs=1e-6 * np.mean(np.abs(each))
        )


@given(formula=ANY_FORMULA, frame=frames(), engine=ENGINES, slim=st.booleans())
def test_a_loaded_result_is_the_saved_one(library, formula, frame, engine, slim):
    results = model_of(formula, frame, library, engine).fit(n_jobs=1)
    if slim:
        results.remove_data()
    loaded = pickle.loads(pickle.dumps(results))
    assert str(loaded.summary()) == str(results.summary())
    new = in_library(frame.iloc[rows_used(formula, frame).index[::2]], library)
    (found, said), (expected, due) = (predict_noting_warnings(r, new) for r in (loaded, results))
    assert_allclose(found, expected, rtol=1e-12)
    assert said == due
