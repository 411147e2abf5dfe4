"""A user's table or Series reaches the right rows and groups, or is refused."""

import io

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary2 import summary_col

from lmmformula import DataWarning, GlobalMixture, LatentMixture, RandomIntercept

pytestmark = pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")

M, N = 60, 4
IDS = {
    "from 0": np.arange(M),
    "from 1": np.arange(M) + 1,
    "sparse": 7 * np.arange(M) + 3,
    "text": np.array([f"p{i:03d}" for i in range(M)], object),
}
MODELS = {
    "classes of groups": (GlobalMixture, {"groups": "id"}),
    "classes of rows in groups": (LatentMixture, {"groups": "id"}),
    "classes of rows": (GlobalMixture, {}),
}


def panel(ids):
    """Simulated. `wealth` belongs to a person, and `mood` to a row."""
    rng = np.random.default_rng(0)
    high = np.repeat(rng.random(M) < 0.5, N)
    data = pd.DataFrame({"id": np.repeat(IDS[ids], N), "x": rng.normal(size=M * N)})
    return data.assign(
        y=data["x"] + 5 * (high ^ (rng.random(M * N) < 0.02)) + rng.normal(size=M * N),
        wealth=np.repeat(rng.normal(size=M), N) + high,
        mood=rng.normal(high),
    )


@pytest.fixture(scope="module", params=[(m, ids) for m in MODELS for ids in IDS], ids=" ".join)
def fitted(request):
    (model, options), data = MODELS[request.param[0]], panel(request.param[1])
    return data, model.from_formula("y ~ x", data, n_components=2, **options).fit(n_starts=1)


def scrambled(table, rng):
    """The table after some of the steps of an ordinary analysis, and the rows that are left.

    A table that is both reordered and renumbered keeps an identifier, under some name. Without
    one, nothing could tell it from a table in the right order.
    """
    is_shuffled, is_cut, is_renumbered, is_renamed, is_bare = rng.random(5) < 0.5
    if is_shuffled:
        table = table.sample(frac=1, random_state=rng)
    if is_cut:
        table = table[rng.random(len(table)) < rng.choice([0.6, 0.98])]
    left = table.index
    if is_renumbered:
        table = table.reset_index(drop=True)
    if is_bare and not (is_shuffled and is_renumbered):
        table = table.iloc[:, -1:]
    elif rng.random() < 0.3 and not is_renumbered and len(table.columns) == 2:
        table = table.set_index("id").rename_axis(rng.choice(["id", "ID", None]))
    if is_renamed:
        table = table.rename(columns={"id": "ID", "y": "wage"})
    return table, left


def test_every_scrambled_table_gives_the_right_means_or_a_refusal(fitted):
    data, results = fitted
    rng = np.random.default_rng(1)
    has_groups = results.n_groups is not None
    by_group = has_groups and isinstance(results.model, GlobalMixture)
    name = "wealth" if by_group else "mood"
    tables = [data[["id", "y", name]]]
    if has_groups:
        tables.append(data.drop_duplicates("id", ignore_index=True)[["id", "wealth"]])
    for whole in tables:
        variable, n_accepted = whole.columns[-1], 0
        for _ in range(25):
            table, left = scrambled(whole, rng)
            try:
                found = results.class_means(variable, table)
            except ValueError as error:
                assert "index" in str(error) or "column" in str(error)
                continue
            n_accepted += 1
            is_there = data.index.isin(left) if "y" in whole else data["id"].isin(whole["id"][left])
            right = results.class_means(
                variable, data.assign(**{variable: data[variable][is_there]})
            )
            np.testing.assert_allclose(found, right, rtol=1e-9, atol=1e-12)
            if "id" in table:
                ours = results.class_regression(f"~ {variable}", table).params
                assert ours.notna().all()
        assert n_accepted >= 4


def test_tables_with_one_reading_are_accepted(fitted):
    data, results = fitted
    right = results.class_means("wealth", data)
    one_missing = data["wealth"].drop(7)
    for table in (data[::-1], data["wealth"], data[["wealth"]].sample(frac=1, random_state=0)):
        np.testing.assert_allclose(results.class_means("wealth", table), right)
    np.testing.assert_allclose(
        results.class_means("wealth", one_missing),
        results.class_means("wealth", data.assign(wealth=one_missing)),
    )


def test_a_series_beside_the_table_goes_with_its_rows():
    data = panel("from 1")
    results = GlobalMixture.from_formula("y ~ x", data, groups="id", n_components=2).fit()
    people = data.drop_duplicates("id").sample(frac=1, random_state=0, ignore_index=True)
    people = people[["id", "wealth"]]
    right = results.class_regression("~ wealth", people).params.to_numpy()
    wealth = people["wealth"]
    for own in (wealth, wealth[::-1], wealth.to_numpy(), people.set_index("id")["wealth"]):
        found = results.class_regression("~ own", people, eval_env={"own": own})
        np.testing.assert_allclose(found.params, right)


def test_a_part_of_the_table_of_means_still_goes_into_summary_col():
    data = panel("from 0")
    results = GlobalMixture.from_formula("y ~ x", data, n_components=2).fit(n_starts=1)
    table = results.class_means(["wealth", "mood"], data)
    for part in (table.copy(), table.round(1), table.loc[["mood"]], table.loc["mood"]):
        assert f"{part['estimate'].iloc[-1]:.4f}" in str(summary_col([part]))
    assert not hasattr(table[["lower"]], "params")


def test_a_series_from_before_the_data_were_renumbered_is_refused():
    data = panel("from 1").assign(size=lambda d: np.exp(d["mood"]))

    def model(rows, offset):
        return RandomIntercept.from_formula("y ~ x", rows, groups="id", offset=offset)

    for rows in (data[:200], data[data["x"] > -1]):
        right = model(rows, np.log(rows["size"]).to_numpy()).fit().llf
        assert model(rows, np.log(data["size"])).fit().llf == right
    for rows, offset in (
        (data[data["x"] > -1].reset_index(drop=True), np.log(data["size"])),
        (data.sort_values("x", ignore_index=True), data["size"]),
        (data, pd.Series(0.0, pd.RangeIndex(500, name="id"))),
    ):
        with pytest.raises(ValueError, match="Series given for offset does not match"):
            model(rows, offset)


def test_the_levels_of_an_index_are_matched_by_name():
    data = panel("from 0").assign(t=np.tile(range(N), M)).query("id < 4").set_index(["id", "t"])
    fits = [
        GlobalMixture.from_formula("y ~ x", data, n_components=1, offset=offset).fit()
        for offset in (data["mood"], data["mood"].swaplevel().sort_index())
    ]
    assert fits[0].llf == fits[1].llf


def test_covariates_of_more_rows_are_not_read_as_those_of_clusters():
    data = panel("from 1").assign(const=1.0)
    rows = data[data["x"] > -1]
    covariates = data[["const", "wealth"]]

    def loglike(given):
        arrays = rows["y"], rows[["const", "x"]], rows["id"]
        model = LatentMixture(*arrays, exog_dirichlet=given, n_components=2)
        return model.loglike([0, 1, 1, 5, 1, 1, 0, 1, 0, -1])

    right = loglike(covariates.loc[rows.index])
    assert loglike(covariates) == loglike(covariates.groupby(data["id"]).first()) == right
    with pytest.raises(ValueError, match="by the group labels"):
        loglike(data.groupby("id")[["const", "wealth"]].first().reset_index(drop=True))


@pytest.mark.parametrize(
    ("fitted_as", "given_as"),
    [
        ("{:02d}".format, str),
        (str, "{:.1f}".format),
        ("A{:03d}".format, "a {}".format),
        (lambda i: np.float32(i / 10 + 0.01), lambda i: round(i / 10 + 0.01, 2)),
        (str, lambda i: i if i < 5 else str(i)),
    ],
)
def test_labels_that_nearly_match_are_reported(fitted_as, given_as):
    data = panel("from 1")
    labelled = data.assign(id=np.array([fitted_as(i) for i in data["id"]]))
    results = RandomIntercept.from_formula("y ~ x + (1 | id)", labelled).fit()
    rows = data.assign(id=[given_as(i) for i in data["id"]])
    for call in (results.predict, lambda rows: results.group_estimates("mean", rows, draws=40)):
        with pytest.warns(DataWarning, match="is treated as new, though it differs"):
            call(rows)


@pytest.mark.parametrize(
    ("text", "options", "cure"),
    [
        ("y;x;g\n1;2;3\n", {}, "sep=';'"),
        ("y\tx\tg\n1\t2\t3\n", {}, r"sep='\\t'"),
        ("y,x,g\n1,2,3\n", {"sep": ";"}, "sep=','"),
        ("y;x;g\n1,5;2,5;3\n", {}, "sep=';'"),
        ("Sales,,\nof 2020,,\ny,x,g\n1,2,3\n", {}, "header=2"),
        ("Sales\ny,x,g\n1,2,3\n", {}, "header=1"),
        ("Sales\ny;x;g\n1;2;3\n", {}, "header=1 and sep=';'"),
        ("y,x,g\n1,2,3\n", {"header": None}, "header=0"),
        ("1.5,2,3\n1,2,3\n", {}, "header=None"),
    ],
)
def test_a_misread_file_is_named_as_the_cause(text, options, cure):
    data = pd.read_csv(io.StringIO(text), **options)
    for formula in ("y ~ x", "np.log(y) ~ x"):
        with pytest.raises(ValueError, match=cure):
            RandomIntercept.from_formula(formula, data, groups="g")
