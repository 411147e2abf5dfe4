"""Compiling ahead: `precompile`, and what the second process is asked to do."""

import json
from contextlib import nullcontext

import joblib
import numba
import pytest

from lmmformula import GlobalMixture, LatentMixture, LmmWarning, _cache, precompile, rehearsals
from lmmformula.families.lookup import BY_NAME
from lmmformula.models import ahead

README = "I(price / 1000) ~ np.log(sqft) + (1 | zip)"


@pytest.fixture
def asked(monkeypatch):
    """The jobs that fits put on call, on a machine with two cores."""
    jobs = []
    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    monkeypatch.setattr(ahead, "on_call", lambda module, job: nullcontext(jobs.append(job)))
    return jobs


@pytest.fixture
def called(monkeypatch):
    """The kernels outside the search that are called from Python, with their arguments' types."""
    seen = set()

    def record(dispatcher, *arguments, **options):
        if not dispatcher.py_func.__module__.startswith("lmmformula.estimation.search"):
            seen.add((dispatcher.py_func.__qualname__, *map(numba.typeof, arguments)))
        return call(dispatcher, *arguments, **options)

    call = numba.core.registry.CPUDispatcher.__call__
    monkeypatch.setattr(numba.core.registry.CPUDispatcher, "__call__", record)
    return seen


@pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")
def test_the_rehearsal_reaches_all_that_follows_the_readmes_search(
    sacramento, asked, called, monkeypatch
):
    model = LatentMixture.from_formula(README, sacramento, family="lognormal", n_components=2)
    model.fit().group_estimates(["median", "below"], threshold=150, at={"sqft": 1500})
    needed = set(called)
    called.clear()
    monkeypatch.setattr(rehearsals, "join", lambda folder: None)
    rehearsals.main(asked[0], None)
    assert needed and needed <= called
    assert len(asked) == 1  # a rehearsal starts no further process


@pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")
def test_precompile_reaches_what_a_default_fit_needs(sacramento, called, capsys):
    precompile("gaussian", random_effects=False, progress=True)
    assert "Compiling" in capsys.readouterr().err
    compiled = set(called)
    called.clear()
    model = LatentMixture.from_formula("np.log(price) ~ beds", sacramento, groups="zip")
    model.fit().group_estimates("median", at={"beds": 3})
    assert called and called <= compiled


@pytest.mark.parametrize("family", BY_NAME)
def test_every_family_accepts_its_rehearsals_data(family):
    data = rehearsals._simulate(ahead.Rehearsal(family, "slopes", [3], [5, 40, 100]), 3)
    model = LatentMixture.from_formula("y ~ x", data, groups="g", family=family, n_components=3)
    assert len(model.endog) == 145


@pytest.mark.parametrize(
    ("n_jobs", "cores", "is_used"),
    [(-1, 2, True), (2, 8, True), (1, 8, False), (-1, 1, False), (4, 1, False), (-2, 2, False)],
)
def test_a_second_core_is_used_only_if_the_fit_may(asked, monkeypatch, n_jobs, cores, is_used):
    monkeypatch.setattr(joblib, "cpu_count", lambda: cores)
    ahead.rehearsing([], n_jobs)
    assert bool(asked) == is_used


def test_n_jobs_of_none_follows_joblib(asked):
    ahead.rehearsing([], None)
    assert not asked
    with joblib.parallel_config(n_jobs=2):
        ahead.rehearsing([], None)
    assert asked


def test_a_rehearsal_is_small_and_of_the_models_kind(sacramento, asked):
    GlobalMixture.from_formula("np.log(price) ~ beds", sacramento, n_components=1).fit()
    assert not asked  # all that it compiles is its search
    model = LatentMixture.from_formula(
        "beds ~ baths + (baths | type)", sacramento, family="poisson"
    )
    ahead.compiling_ahead(model._spec, -1)
    rehearsal = ahead.Rehearsal(*json.loads(asked[0])[0])
    assert rehearsal[:3] == ("poisson", "slopes", [2])
    assert min(rehearsal.sizes) == sacramento["type"].value_counts().min()
    assert max(rehearsal.sizes) == 40 < sacramento["type"].value_counts().max()


def test_precompile_checks_its_arguments_and_says_if_nothing_is_kept(monkeypatch):
    with pytest.raises(ValueError, match="Did you mean 'poisson'"):
        precompile(["gaussian", "poison"])
    with pytest.raises(TypeError, match="True or False"):
        precompile(random_effects="no")
    with pytest.raises(ValueError, match="progress"):
        precompile(progress="yes")
    monkeypatch.setattr(_cache, "_unsaved", {"a kernel"})
    with pytest.warns(LmmWarning, match="NUMBA_CACHE_DIR"):
        precompile([])
