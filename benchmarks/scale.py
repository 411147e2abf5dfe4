"""Time and peak memory on large simulated data, each in a process of its own."""

import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd

from lmmformula import LatentMixture

# The arguments of `simulated`, in lists whose times are compared.
PLAIN = [
    [(100_000, 10, 3, 3), (1_000_000, 10, 3, 3)],
    [(20, 5000, 3, 3), (20, 50_000, 3, 3)],
    [(2000, 10, 6, 50)],
]
WITH_INTERCEPT = [[(10_000, 10, 3, 3, 1), (100_000, 10, 3, 3, 1)]]
WITH_SLOPES = [[(10_000, 10, 3, 3, 3), (100_000, 10, 3, 3, 3)]]


def simulated(
    m: int, n: int, k: int, columns: int, effects: int = 0
) -> tuple[LatentMixture, pd.DataFrame]:
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(m), n), rng.standard_normal((m * n, columns - 1))
    label = (rng.dirichlet(np.full(k, 0.5), m).cumsum(axis=1)[g, :-1] < rng.random((m * n, 1))).sum(
        axis=1
    )
    slopes = rng.standard_normal((k, columns - 1)) / np.sqrt(columns)
    data = pd.DataFrame(x).add_prefix("x")
    formula = "y ~ " + " + ".join(data)
    data = data.assign(
        y=rng.normal(2 * label + (x * slopes[label]).sum(axis=1), 0.5 + 0.1 * label), g=g
    )
    options = {"groups": "g", "n_components": k}
    if effects:  # an intercept, and slopes in the first columns
        data["y"] += rng.normal(size=m)[g]
        data["y"] += 0.3 * (rng.normal(size=(m, effects - 1))[g] * x[:, : effects - 1]).sum(axis=1)
        options["re_formula"] = "~ " + " + ".join(["1", *data.columns[: effects - 1]])
    return LatentMixture.from_formula(formula, data, **options), data


def peak_gib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (
        30 if sys.platform == "darwin" else 20
    )


def _fit(*size: int) -> tuple[float, float, bool]:
    simulated(12, 100, 4, 3, *size[4:])[0].fit(n_starts=2, progress=False)
    model, start = simulated(*size)[0], time.perf_counter()
    fit = model.fit(progress=False)
    return time.perf_counter() - start, peak_gib(), fit.converged and fit.bse.notna().all()


def _predict(method: str, *arguments: float) -> tuple[float, float]:
    fit, rows = simulated(2000, 10, 3, 3)[0].fit(progress=False), simulated(100_000, 10, 3, 3)[1]
    start = time.perf_counter()
    getattr(fit, method)(*arguments, rows)
    return time.perf_counter() - start, peak_gib()


def apart(function: Callable, *arguments: object) -> tuple:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def fits(pairs: list[list[tuple]]) -> Iterator[dict]:
    for sizes in pairs:
        found = [apart(_fit, *size) for size in sizes]
        for (m, n, k, columns, *_), (seconds, peak, sound) in zip(sizes, found, strict=True):
            yield {
                "clusters x rows": f"{m:,} x {n:,}",
                "K": k,
                "columns": columns,
                "seconds": f"{seconds:.1f}",
                "ratio": f"{seconds / found[0][0]:.1f}",
                "peak GiB": f"{peak:.2f}",
                "converged, with errors": sound,
            }


def predictions() -> Iterator[dict]:
    for call in (("predict",), ("log_score",), ("predict_quantile", 0.9)):
        seconds, peak = apart(_predict, *call)
        yield {"1,000,000 rows": call[0], "seconds": f"{seconds:.1f}", "peak GiB": f"{peak:.2f}"}
