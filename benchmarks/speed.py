"""The default search beside R's stepFlexmix and the paper's algorithm, and on one or two cores."""

import hashlib
import io
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from cases import Case, available

from lmmformula import GlobalMixture


def timed(model, seeds: int, **options) -> tuple[float, object]:
    """The mean seconds of a fit through its summary, and the results at seed 0."""
    start, fits = time.perf_counter(), []
    for seed in range(seeds):
        fits.append(model.fit(rng=seed, progress=False, **options))
        str(fits[-1].summary())
    return (time.perf_counter() - start) / seeds, fits[0]


def timed_llf(model, seed: int) -> tuple[float, float]:
    start = time.perf_counter()
    llf = model.fit(rng=seed, progress=False).llf
    return time.perf_counter() - start, llf


def timed_bic(model, seed: int) -> tuple[float, float]:
    start = time.perf_counter()
    fit = model.fit(rng=seed, progress=False)
    str(fit.summary())
    return time.perf_counter() - start, fit.bic


def warm(case: Case, data: pd.DataFrame) -> None:
    """Compilation is measured on its own."""
    case.latent(data, n_components=[3, 7]).fit(n_starts=1, maxiter=1, progress=False)


def flexmix(model: GlobalMixture) -> tuple[float, int, float]:
    """Seconds, the K that BIC chooses, and its log-likelihood."""
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            table = pd.DataFrame(model.exog[:, 1:]).add_prefix("x")
            table.insert(0, "y", model.endog)
            table.to_csv(path := Path(folder) / "data.csv", index=False)
            command = ["Rscript", Path(__file__).with_name("flexmix.R"), path, model.family.name]
            done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode == 0:
            fits = pd.read_csv(io.StringIO(done.stdout), names=["K", "llf", "bic", "seconds"])
            best = fits.loc[fits["bic"].idxmin()]
            return best["seconds"], int(best["K"]), best["llf"]
    print("R with flexmix (Debian's r-cran-flexmix) did not run, so it is left out.")
    return np.nan, 0, np.nan


@cache
def flexmix_on(folder: Path, name: str) -> tuple[float, int, float]:
    """Timed once in a run, so that all its tables compare with the same figure."""
    case, data = available(folder)[name]
    return flexmix(case.pooled(data))


def cell(seconds: float, k: int, llf: float) -> str:
    return f"{seconds:.1f} s, K = {k}, {llf:.1f}"


def against_flexmix(folder: Path) -> Iterator[dict]:
    for name, (case, data) in available(folder).items():
        warm(case, data)
        theirs = flexmix_on(folder, name)
        row = {"data": name, "stepFlexmix": cell(*theirs)}
        for model in (case.latent(data), case.pooled(data)):
            seconds, fit = timed(model, 2)
            kind = type(model).__name__
            row |= {
                kind: cell(seconds, fit.n_components, fit.llf),
                f"{kind} ratio": f"{theirs[0] / seconds:.1f}",
            }
        yield row


def against_classic(folder: Path) -> Iterator[dict]:
    """On Tokyo, or else on Sacramento: it takes minutes."""
    found = available(folder)
    name = "Tokyo" if "Tokyo" in found else "Sacramento"
    case, data = found[name]
    case.latent(data).fit("mcem-classic", n_starts=1, maxiter=1, progress=False)  # compiles
    ours, best = timed(case.latent(data), 1)
    classic, fit = timed(case.latent(data), 1, method="mcem-classic")
    yield {
        "data": name,
        "mcem": cell(ours, best.n_components, best.llf),
        "mcem-classic": cell(classic, fit.n_components, fit.llf),
        "ratio": f"{classic / ours:.0f}",
    }


def _ceiling() -> float:
    """What two threads gain at this moment on work that shares nothing. A busy host lowers it."""

    def work(blocks: int) -> float:
        start = time.perf_counter()
        for _ in range(blocks):
            hashlib.sha512(block)  # without the GIL
        return time.perf_counter() - start

    block = bytes(1 << 22)
    with ThreadPoolExecutor(2) as pool:
        return work(100) / max(pool.map(work, (50, 50)))


def cores(folder: Path) -> Iterator[dict]:
    for name, (case, data) in available(folder).items():
        warm(case, data)
        turns = [[timed(case.latent(data), 1, n_jobs=n) for n in (1, 2)] for _ in range(2)]
        (one, first), (two, second) = (
            min(runs, key=lambda run: run[0]) for runs in zip(*turns, strict=True)
        )
        yield {
            "data": name,
            "one core": f"{one:.1f} s",
            "ratio": f"{one / two:.2f}",
            "the machine's own": f"{max(_ceiling(), _ceiling()):.2f}",
            "identical": first.params.equals(second.params) and first.bse.equals(second.bse),
        }
