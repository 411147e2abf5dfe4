import io
import json
import pickle
import pickletools
import subprocess
import sys
import zipfile

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import (
    FEATURES,
    MODELS,
    POWERS,
    RELATED,
    ROOT,
    ROW_WEIGHTS,
    SLOPES,
    SPELLINGS,
    STRATIFIED,
    Logistic,
    clustered,
)
from numpy.testing import assert_allclose

import lmmformula
from lmmformula import GlobalMixture, RandomIntercept
from lmmformula.storage import archive as storage
from lmmformula.storage import plain

SAVED = ROOT / "tests" / "saved"


def squash(values):
    return np.tanh(values)


def fit(name, data):
    model, options = MODELS[name]
    return model.from_formula("y ~ center(x) + C(kind) + squash(z)", data, **options).fit()


@pytest.fixture(scope="module", params=MODELS)
def fitted(request):
    return fit(request.param, clustered(m=15, n=20))


@pytest.mark.filterwarnings("ignore:The dirichlet covariates")  # the new rows are other groups'
def test_round_trips_and_a_new_process(fitted, tmp_path):
    new = clustered(3, m=20)
    expected = fitted.predict_density([0.0, 2.0], new)
    fitted.save(tmp_path / "whole")
    fitted.save(tmp_path / "slim", remove_data=True)
    (tmp_path / "pickle").write_bytes(pickle.dumps(fitted))
    joblib.dump(fitted, tmp_path / "joblib")
    whole = lmmformula.load(tmp_path / "whole")
    assert type(whole) is type(fitted) and str(whole.summary()) == str(fitted.summary())
    pd.testing.assert_series_equal(whole.resid, fitted.resid)
    assert whole.model.fit().llf == pytest.approx(fitted.llf, abs=1e-3)
    new.to_pickle(tmp_path / "new")
    code = (
        "import lmmformula, joblib, pickle, pandas as pd; new = pd.read_pickle('new');"
        "fits = [lmmformula.load('whole'), lmmformula.load('slim'), joblib.load('joblib'),"
        "        pickle.load(open('pickle', 'rb'))];"
        "pd.to_pickle([(r.predict_density([0., 2.], new), str(r.summary())) for r in fits], 'out')"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    for density, summary in pd.read_pickle(tmp_path / "out"):
        assert_allclose(density, expected, rtol=1e-12)
        assert summary == str(fitted.summary())


def test_a_pickle_names_only_the_public_loader(fitted):
    names = [arg for _, arg, _ in pickletools.genops(pickle.dumps(fitted)) if isinstance(arg, str)]
    assert names == ["lmmformula", "load"]
    assert pickle.loads(pickle.dumps(fitted.model)).exog_names == fitted.model.exog_names


def test_remove_data_removes_the_rows(fitted):
    slim = pickle.loads(pickle.dumps(fitted))
    slim.remove_data()
    slim.save(buffer := io.BytesIO())
    with zipfile.ZipFile(buffer) as archive:
        arrays = [
            np.load(archive.open(name)) for name in archive.namelist() if name.endswith(".npy")
        ]
    assert not any(fitted.nobs in array.shape for array in arrays)
    assert slim.model.endog is None and slim.resid is None and fitted.resid is not None
    with pytest.raises(ValueError, match="remove_data"):
        slim.predict()
    for k, candidate in getattr(slim, "candidates", {}).items():
        assert candidate.responsibilities is None
        assert_allclose(candidate.bse, fitted.candidates[k].bse)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("version", range(1, storage.FORMAT + 1))
def test_each_format_opens_whole(name, version):
    """These files are never rewritten: every release must read them."""
    expected = json.loads((SAVED / f"expected-{version}.json").read_text(encoding="utf-8"))
    new, expected = pd.DataFrame(expected["newdata"]), expected[name]
    for results in (
        lmmformula.load(SAVED / f"{name}-{version}.lmm"),
        pickle.loads((SAVED / f"{name}-{version}-without-data.pickle").read_bytes()),
    ):
        assert results.llf == expected["llf"] and results.bic == pytest.approx(expected["bic"])
        assert_allclose(results.params, expected["params"], rtol=1e-14)
        assert_allclose(results.log_score(new), expected["log_score"], rtol=1e-10)
        assert f"{expected['llf']:.2f}" in str(results.summary())
        if "bse" in expected:
            assert_allclose(results.bse, expected["bse"], rtol=1e-12)
    assert_allclose(
        lmmformula.load(SAVED / f"{name}-{version}.lmm").resid[:5], expected["resid"], rtol=1e-10
    )


# The sets of fits that tests/saved/make.py writes, each with the first format that has it.
SETS = {
    "features": (2, FEATURES),
    "slopes": (3, SLOPES),
    "spellings": (3, SPELLINGS),
    "powers": (4, POWERS),
    "related": (4, RELATED),
    "stratified": (4, STRATIFIED),
    "row-weights": (4, ROW_WEIGHTS),
}
WITH_FEATURES = [
    (name, version)
    for first, names in SETS.values()
    for name in names
    for version in range(first, storage.FORMAT + 1)
]


@pytest.mark.parametrize(("name", "version"), WITH_FEATURES)
@pytest.mark.filterwarnings("ignore:The covariance of the random effects is singular")
def test_the_added_keys_open_whole(name, version):
    (which,) = (which for which, (_, names) in SETS.items() if name in names)
    index = SAVED / f"expected-{version}-{which}.json"
    expected = json.loads(index.read_text(encoding="utf-8"))
    new, expected = pd.DataFrame(expected["newdata"]), expected[name]
    whole = lmmformula.load(SAVED / f"{name}-{version}.lmm")
    slim = pickle.loads((SAVED / f"{name}-{version}-without-data.pickle").read_bytes())
    for results in (whole, slim):
        if name in FEATURES and "groups" in FEATURES[name][2]:
            assert results.n_clusters == (8 if version == 2 or name == "survey" else (8, 2))
        assert results.llf == expected["llf"] and results.bic == pytest.approx(expected["bic"])
        assert results.nobs == expected["nobs"] and results.cov_type == expected["cov_type"]
        assert list(results.params.index) == expected["names"]
        assert_allclose(results.params, expected["params"], rtol=1e-14)
        assert_allclose(results.bse, expected["bse"], rtol=1e-12)
        assert_allclose(results.log_score(new), expected["log_score"], rtol=1e-8)
        assert_allclose(results.predict(new), expected["mean"], rtol=1e-8)
        assert f"{expected['llf']:.2f}" in str(results.summary())
        for attribute in {"random_effects", "cov_re"} & set(expected):
            assert_allclose(getattr(results, attribute), expected[attribute], rtol=1e-10)
    assert_allclose(whole.resid[:5], expected["resid"], rtol=1e-8)
    # Only the likelihood reads every saved row, with its weight and its bounds.
    model = whole.model
    llf = model.fit().llf if isinstance(model, RandomIntercept) else model.loglike(whole.params)
    assert llf == pytest.approx(expected["llf"], rel=1e-5)


@pytest.mark.parametrize(("name", "version"), WITH_FEATURES)
def test_those_files_hold_no_code_and_no_path(name, version):
    slim = (SAVED / f"{name}-{version}-without-data.pickle").read_bytes()
    arguments = [argument for _, argument, _ in pickletools.genops(slim)]
    assert [text for text in arguments if isinstance(text, str)] == ["lmmformula", "load"]
    (inner,) = (argument for argument in arguments if isinstance(argument, bytes))
    for file in (SAVED / f"{name}-{version}.lmm", io.BytesIO(inner)):
        with zipfile.ZipFile(file) as archive:
            record = archive.read("record.json").decode()
            arrays = [np.load(archive.open(n)) for n in archive.namelist() if n.endswith(".npy")]
        assert '"$": "object"' not in record and not {"/", "\\"} & set(record)
        assert all(array.dtype.kind in "bif" for array in arrays)


def test_a_saved_family_still_finds_its_base_class():
    """The file holds two families of a user's, which derive from `Family` and from `Gaussian`."""
    expected = json.loads((SAVED / "expected-2-own-family.json").read_text(encoding="utf-8"))
    with zipfile.ZipFile(SAVED / "own-family-2.lmm") as archive:
        saved = b"".join(map(archive.read, archive.namelist()))
    for base in (lmmformula.families.Family, lmmformula.families.Gaussian):
        assert base.__module__.encode() in saved and base.__name__.encode() in saved
    if list(sys.version_info[:2]) == expected["python"]:  # which alone can run the saved code
        results, new = lmmformula.load(SAVED / "own-family-2.lmm"), expected["newdata"]
        assert results.llf == expected["llf"] and results.params.tolist() == expected["params"]
        assert_allclose(results.log_score(new), expected["log_score"])
        assert_allclose(results.predict(new), expected["mean"])
        assert results.model.fit(n_starts=1).llf == pytest.approx(expected["llf"], abs=1e-4)


def test_damaged_and_newer_files(results, tmp_path, monkeypatch):
    results.save(path := tmp_path / "fit")
    raw = path.read_bytes()
    for damaged in (b"", raw[:100], raw[:-30], raw[:900] + bytes(50) + raw[950:], b"price,far"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated or damaged"):
            lmmformula.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT", storage.FORMAT + 1)
        results.save(path)
    with pytest.raises(ValueError, match=f"format {storage.FORMAT + 1}, which is newer"):
        lmmformula.load(path)


def test_a_failed_save_leaves_the_old_file(results, tmp_path, monkeypatch):
    results.save(tmp_path / "fit")
    before = (tmp_path / "fit").read_bytes()

    def fail(*args, **kwargs):
        raise OSError("disk full")

    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(OSError, match="disk full"):
        results.save(tmp_path / "fit")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_own_code_from_another_python_is_asked_for(data, monkeypatch):
    def local(values):
        return values

    results = GlobalMixture.from_formula(
        "y ~ local(x)", data, family=Logistic(), n_components=1
    ).fit()
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(data), results.fittedvalues)
    results.save(buffer := io.BytesIO())
    monkeypatch.setattr(plain, "_PYTHON", "3.99")
    with pytest.raises(ValueError, match="'Logistic' could not be restored"):
        lmmformula.load(buffer)
    with pytest.raises(ValueError, match="context="):
        lmmformula.load(buffer, context={"family": Logistic()}).predict(data)
    whole = lmmformula.load(buffer, context={"family": Logistic(), "local": local})
    assert_allclose(whole.predict(data), results.fittedvalues)


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020", periods=40),
        pd.date_range("2020", periods=40, tz="Asia/Tokyo"),
        pd.period_range("2020", periods=40, freq="M"),
        pd.CategoricalIndex([f"c{i}" for i in range(40)]),
        pd.interval_range(0, 40),
        pd.Index([1, "a", 2.5, (1, 2), *range(10, 46)], tupleize_cols=False),
    ],
)
def test_labels_and_indexes_keep_their_types(labels, data):
    data = (
        data.assign(g=labels[data.g]).set_index(["g", "kind"], drop=False).rename_axis(["a", "b"])
    )
    results = GlobalMixture.from_formula("y ~ x", data, groups="g", n_components=2).fit()
    again = pickle.loads(pickle.dumps(results))
    pd.testing.assert_frame_equal(again.posterior_pi, results.posterior_pi, check_freq=False)
    pd.testing.assert_series_equal(again.predict(data), results.predict(data))
    assert again.resid.index.equals(results.resid.index)
