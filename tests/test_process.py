"""A fit leaves the process as it found it."""

import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numba
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from scipy import stats

from lmmformula import GlobalMixture, LatentMixture, RandomIntercept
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
    for model in models:
        model.fit(progress=True)  # imports, and numba's compiler, use filters of their own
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


def printed_by(code, **variables):
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | variables,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


MODEL = """
from lmmformula import GlobalMixture, datasets
model = GlobalMixture.from_formula("y ~ x", datasets.simulate_scenario(1), n_components=2)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_after_a_fit_any_start_method_can_be_set_and_a_forked_child_fits():
    code = """
import multiprocessing
from lmmformula._runner import Runner
llf = model.fit(n_jobs=2, progress=True).llf
with Runner(2) as runner:
    runner.map(abs, zip(range(70)))  # enough tasks for worker processes
multiprocessing.set_start_method("fork")
def fit_again():
    assert model.fit(n_jobs=2).llf == llf
child = multiprocessing.Process(target=fit_again)
child.start()
child.join()
print(child.exitcode)
"""
    assert printed_by(MODEL + code) == "0\n"


def test_a_fit_names_the_variable_that_switches_the_compiler_off():
    code = """
try:
    model.fit()
except RuntimeError as error:
    print(error)
"""
    assert "NUMBA_DISABLE_JIT" in printed_by(MODEL + code, NUMBA_DISABLE_JIT="1")


@pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")
def test_kernels_are_serial_and_read_only_data_compile_nothing_more(data):
    y, x, g = (np.array(data[name]) for name in ("y", "x", "g"))
    exog = np.column_stack([np.ones(len(x)), x])

    def signatures_after_a_fit():
        fit = LatentMixture(y, exog, groups=g, n_components=2, random_intercept=True).fit()
        fit.log_score()
        RandomIntercept(y, exog, groups=g).fit()
        modules = [module for name, module in sys.modules.items() if name.startswith("lmmformula")]
        values = [value for module in modules for value in vars(module).values()]
        kernels = list(filter(numba.extending.is_jitted, values))
        assert kernels and not any(each.targetoptions.get("parallel") for each in kernels)
        return [each.signatures for each in kernels]

    writable = signatures_after_a_fit()
    for array in (y, exog, g):
        array.flags.writeable = False
    assert signatures_after_a_fit() == writable


def test_compiling_a_kernel_leaves_the_start_method_open(tmp_path):
    code = """
import multiprocessing
from lmmformula.likelihood.mixing.vectorised import exp, log
print(round(log(exp(-1.0)), 12), multiprocessing.get_start_method(allow_none=True))
"""
    assert printed_by(code, NUMBA_CACHE_DIR=str(tmp_path)) == "-1.0 None\n"
