"""The same numbers on any backend; progress; stopping."""

import os
import queue
import signal
import subprocess
import sys
import threading

import joblib
import pytest
import threadpoolctl
from helpers import clustered

from lmmformula import LatentMixture
from lmmformula._runner import Runner, checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")


def outcome(n_jobs):
    data = clustered(m=16, n=100)
    data = data[
        (data.g > 9) | (data.index % 100 < 8 + 5 * data.g)
    ]  # sizes for every kind of E-step
    fit = LatentMixture.from_formula("y ~ x", data, groups="g", n_components=[2, 4]).fit(
        n_jobs=n_jobs, n_starts=4
    )
    boot = fit.candidates[2].bootstrap(6, n_jobs=n_jobs)
    return [
        part.to_numpy().tobytes()
        for part in (fit.params, fit.bse, fit.selection["llf"], boot.params)
    ]


@pytest.fixture(scope="module")
def serial():
    return outcome(1)


def test_threads_and_processes_give_the_same_bits(serial):
    limits = threadpoolctl.threadpool_info()
    assert outcome(2) == serial
    assert threadpoolctl.threadpool_info() == limits
    with joblib.parallel_config(backend="loky"):
        assert outcome(2) == serial


@pytest.mark.filterwarnings("ignore")
def test_dask_gives_the_same_bits_when_a_worker_is_lost(serial):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        pids, lost, done = client.run(os.getpid), [], threading.Event()

        def kill_a_busy_worker():
            while not (lost or done.wait(0.02)):
                lost.extend(
                    [pids[worker] for worker, tasks in client.processing().items() if tasks][:1]
                )
            for pid in lost:
                os.kill(pid, signal.SIGTERM)

        (killer := threading.Thread(target=kill_a_busy_worker)).start()
        try:
            with joblib.parallel_config(backend="dask"):
                found = outcome(-1)
        finally:
            done.set()
            killer.join()
        assert lost and lost[0] not in client.run(os.getpid).values()
    assert found == serial


def test_progress_is_silent_unless_asked_for(data, capsys):
    model = LatentMixture.from_formula("y ~ x", data, groups="g", n_components=[1, 2])
    model.fit()
    capsys.readouterr()  # that one may have stopped to compile
    model.fit()
    assert capsys.readouterr() == ("", "")
    model.fit(progress=True)
    assert "Fitting" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_fit_and_its_threads():
    code = """
import os, signal, threading
from lmmformula import LatentMixture, datasets
data = datasets.simulate_scenario(1)
model = LatentMixture.from_formula("y ~ x", data, groups="group", n_components=[3, 4])
threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    model.fit(n_starts=3000, n_jobs=2)
except KeyboardInterrupt:
    for thread in set(threading.enumerate()) - {threading.main_thread()}:
        thread.join()
    print("stopped")
"""
    assert (
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, timeout=300
        ).stdout
        == "stopped\n"
    )


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_is_heard_beside_polars():
    """polars has the system resume an interrupted wait, so that only a timeout ends one."""
    pytest.importorskip("polars")
    code = """
import os, signal, time
signal.signal(signal.SIGINT, signal.default_int_handler)
import polars
from lmmformula._runner import Runner, checkpoint
def endless(interrupts):
    if interrupts:
        time.sleep(0.5)
        os.kill(os.getpid(), signal.SIGINT)
    while True:
        checkpoint()
        time.sleep(0.01)
try:
    with Runner(2) as runner:
        runner.map(endless, [(False,), (True,)])
except KeyboardInterrupt:
    print("stopped")
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert done.stdout == "stopped\n"


def test_a_fit_inside_a_task_ends_when_the_outer_work_is_stopped():
    """As a fold of cross_validate must at Ctrl-C."""
    entered = threading.Event()
    stopped = threading.Event()
    ended = queue.Queue()

    def task(is_interrupted):
        if is_interrupted:
            entered.wait(60)
            raise KeyboardInterrupt
        with Runner():
            entered.set()
            stopped.wait(60)
            try:
                ended.put(checkpoint())
            except InterruptedError as error:
                ended.put(error)

    with pytest.raises(KeyboardInterrupt), Runner(2) as runner:
        runner.map(task, [(True,), (False,)])
    stopped.set()
    assert isinstance(ended.get(timeout=60), InterruptedError)
