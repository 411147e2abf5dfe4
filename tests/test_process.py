"""A fit leaves the process as it found it."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from scipy import stats

from lmmformula import GlobalMixture, RandomIntercept
from lmmformula._runner import Runner


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


@pytest.fixture
def two_threads():
    with threadpoolctl.threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS has no threads to limit")
        yield


def test_the_last_of_overlapping_fits_restores_blas(two_threads):
    entered, leave = threading.Event(), threading.Event()

    def later():
        with Runner():
            entered.set()
            leave.wait(30)
            return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        with Runner():
            during = pool.submit(later)
            entered.wait(30)
        leave.set()
        assert during.result() == {1} and blas_threads() == {2}
        assert pool.submit(later).result() == {1} and blas_threads() == {2}


def test_an_interrupt_restores_blas_while_a_task_still_runs(two_threads):
    started, leave = threading.Event(), threading.Event()

    def task(interrupts):
        if interrupts:
            started.wait(30)
            raise KeyboardInterrupt
        started.set()
        leave.wait(30)

    try:
        with pytest.raises(KeyboardInterrupt), Runner(2) as runner:
            runner.map(task, [(True,), (False,)])
        assert blas_threads() == {2}
    finally:
        leave.set()


def test_no_fit_touches_the_warning_filters(data, monkeypatch):
    models = [
        RandomIntercept.from_formula("y ~ x", data, groups="g"),
        GlobalMixture.from_formula("y ~ x", data, n_components=1),
    ]
    models[1].fit(progress=True)  # imports may add filters of their own
    callers, enter = [], warnings.catch_warnings.__enter__

    def record(context):
        callers.append(sys._getframe(1).f_code.co_filename)
        return enter(context)

    with monkeypatch.context() as patch:
        patch.setattr(warnings.catch_warnings, "__enter__", record)
        for model in models:
            model.fit(progress=True)
    # pandas does so for a moment whenever it reads the name of a type.
    assert not [file for file in callers if "pandas" not in file]


def test_many_tasks_can_share_memory():
    seen = []
    with joblib.parallel_config(require="sharedmem"), Runner(2) as runner:
        runner.map(seen.append, zip(range(70)))
    assert sorted(seen) == list(range(70))


@pytest.mark.parametrize("spread", [0.5, 1e5])
def test_random_intercept_against_the_balanced_closed_form(spread):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(30), 5)
    y = spread * rng.normal(size=30)[g] + rng.normal(size=150)
    fit = RandomIntercept.from_formula("y ~ 1", pd.DataFrame({"y": y, "g": g}), groups="g").fit()
    rows = y.reshape(30, 5)
    within = rows.var(axis=1, ddof=1).mean()
    between = rows.mean(axis=1).var() - within / 5
    np.testing.assert_allclose(fit.params, [y.mean(), within**0.5, between**0.5], rtol=1e-6)
    means = stats.norm.logpdf(rows.mean(axis=1), y.mean(), rows.mean(axis=1).std()).sum()
    rest = -60 * (np.log(2 * np.pi * within) + 1) - 15 * np.log(5)
    assert fit.converged and fit.llf == pytest.approx(means + rest, abs=1e-7)
