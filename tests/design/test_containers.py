"""pandas' containers and nullable types serve wherever plain ones do; and large requests fail."""

import numpy as np
import pandas as pd
import pytest
from helpers import clustered
from pandas.testing import assert_frame_equal

from lmmformula import (
    DataWarning,
    GlobalMixture,
    LatentMixture,
    LocalMixture,
    RandomIntercept,
    compare,
)

ROW = {"x": 1.0, "z": 0.0, "kind": "a"}


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_columns_with_a_gap(results, data, backend):
    data = data.assign(x=data["x"].round().mask(data.index == 3), seen=data.index % 2 == 0)
    nullable = data.convert_dtypes(dtype_backend=backend)
    options = {"observed": "seen", "by": "kind", "draws": 40}
    with pytest.warns(DataWarning, match="1 of the 320 rows"):
        right, *found = (
            results.group_estimates("mean", rows, **options)
            for rows in (data, nullable, {name: part.array for name, part in nullable.items()})
        )
    for table in found:
        assert_frame_equal(table, right)
    assert results.simulate(nullable, rng=0).equals(results.simulate(data, rng=0))
    plain = RandomIntercept(data["y"], data["x"], data["g"]).fit()
    for container in (lambda column: column.array, pd.Index):
        arrays = (container(nullable[name]) for name in ("y", "x", "g"))
        assert RandomIntercept(*arrays).fit().llf == pytest.approx(plain.llf)


@pytest.mark.parametrize("container", [pd.Series, lambda row: pd.DataFrame([row]).convert_dtypes()])
def test_a_series_or_one_row_stands_for_a_mapping(results, container):
    assert_frame_equal(
        results.group_estimates("mean", at=container(ROW), draws=40),
        results.group_estimates("mean", at=ROW, draws=40),
    )
    ours = results.get_margeff(atexog=container(ROW)).margeff
    assert ours.equals(results.get_margeff(atexog=ROW).margeff)
    lines = [results.plot_density(3, at=at).axes[0].lines[0] for at in (container(ROW), ROW)]
    np.testing.assert_allclose(*(line.get_ydata() for line in lines))
    pytest.importorskip("matplotlib.pyplot").close("all")


@pytest.mark.parametrize("container", [pd.Index, pd.Series, pd.array, np.array])
def test_any_container_stands_for_a_list(results, data, container):
    assert_frame_equal(
        results.group_estimates(container(["mean", "q10"]), data, by=container(["kind"]), draws=40),
        results.group_estimates(["mean", "q10"], data, by=["kind"], draws=40),
    )
    assert list(results.get_margeff(variables=container(["z", "x"])).margeff.index) == ["z", "x"]
    ours = results.predict_quantile(container([0.1, 0.9]), data)
    assert_frame_equal(ours, results.predict_quantile([0.1, 0.9], data))
    assert list(compare(pd.Series({"a": results})).index) == ["a"]


def test_requests_past_a_limit_are_refused_at_once(results, data):
    huge = 10**9
    for call in (
        lambda: results.group_estimates("mean", draws=huge),
        lambda: results.get_prediction(data, uncertainty="group", draws=huge),
        lambda: results.bootstrap(huge),
        lambda: results.test_components(huge),
        lambda: results.model.fit(n_starts=huge),
        lambda: results.model.loglike(results.params, "prior", huge),
    ):
        with pytest.raises(ValueError, match="=1,000,000,000 is past the limit"):
            call()


@pytest.mark.parametrize("name", ["weights", "weight", "pweights", "sample_weight", "wt"])
def test_weights_by_another_name_are_offered_as_sampling_weights(name, results):
    data = clustered()
    for model in (LatentMixture, GlobalMixture, RandomIntercept):
        with pytest.raises(TypeError, match="Pass sampling_weights= for a survey's weights, or"):
            model.from_formula("y ~ x", data, groups="g", **{name: "w"})
    with pytest.raises(TypeError, match="sampling_weights"):
        results.model.fit(**{name: "w"})
    for call in (
        lambda: LocalMixture.from_formula("y ~ x", data, groups="g", **{name: "w"}),
        lambda: results.predict(data, **{name: "w"}),
    ):
        with pytest.raises(TypeError) as refusal:
            call()
        assert "sampling_weights" not in str(refusal.value)


def test_a_hint_offers_only_what_the_method_takes(results, data):
    with pytest.raises(TypeError, match="cov_kwds"):
        GlobalMixture.from_formula("y ~ x", data, strata="kind")
    with pytest.raises(ValueError, match="marginal=True"):
        results.predict(data.drop(columns="g"))
    for rows, options in (
        (data.drop(columns="g"), {}),
        (data.astype({"g": str}), {}),
        (data, {"marginal": True}),
    ):
        with pytest.raises((TypeError, ValueError)) as refusal:
            results.group_estimates("mean", rows, **options)
        assert "marginal=True" not in str(refusal.value) and "Did you mean" not in str(
            refusal.value
        )
