"""Each group's own distribution: coverage in simulations, samples of a census, and speed."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scale
from cases import available
from slopes import TRUTH
from workers import SERIAL, each

from lmmformula import LatentMixture, RandomIntercept

INDICATORS = ["mean", "median", "q90", "below", "gini"]
LINE = 2.0  # about a third of the simulated responses lie below it
MODELS = {"weights": "", "intercept": " + (1 | g)", "slopes": " + (x | g)"}
DATA_SETS = {100: 20, 30: 25}  # by the number of groups
SAMPLES = 20  # of the census


def direct(y: np.ndarray, line: float) -> list[float]:
    """The `INDICATORS` of some values."""
    y, n = np.sort(y), len(y)
    gini = (2 * np.arange(n) + 1 - n) @ y / (n * y.sum())
    middle, top = np.quantile(y, [0.5, 0.9], method="averaged_inverted_cdf")
    return [y.mean(), middle, top, (y < line).mean(), gini]


def _responses(model: str, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Of one new group."""
    t, r = TRUTH, TRUTH["corr_group.Intercept.x"]
    b = rng.multivariate_normal([0, 0], [[1, r], [r, 1]]) * [model != "weights", model == "slopes"]
    first = rng.random(len(x)) < rng.beta(*np.exp(t.filter(like="dirichlet")))
    lines = (t[f"comp{k}.Intercept"] + t[f"comp{k}.x"] * x for k in (1, 2))
    eta = np.where(first, *lines) + t["sigma_group"] * b[0] + t["sigma_group.x"] * b[1] * x
    return rng.lognormal(eta, np.where(first, t["sigma1"], t["sigma2"]))


def _covers(model: str, sizes: tuple[int, int], m: int, draw: int) -> np.ndarray:
    """For known groups and for new ones, the share of each indicator's intervals that hold it."""
    rng, sample, census, truths = np.random.default_rng([25, draw, m, *sizes]), [], [], []
    for g, n in enumerate(rng.integers(sizes[0], sizes[1] + 1, m)):
        x = rng.normal(size=n)
        y = _responses(model, np.tile(x, 60_000 // n), rng)  # the rest stand for its distribution
        sample.append(pd.DataFrame({"y": y[:n], "x": x, "g": g}))
        census.append(pd.DataFrame({"x": (x := rng.normal(size=50)), "g": m + g}))
        truths.append([direct(y[n:], LINE), direct(_responses(model, x, rng), LINE)])
    fitted = LatentMixture.from_formula(
        "y ~ x" + MODELS[model], pd.concat(sample), groups="g", family="lognormal", n_components=2
    )
    fit = fitted.fit(start_params=TRUTH[fitted.param_names], **SERIAL)
    hits = []
    for data, truth in zip((None, pd.concat(census)), np.swapaxes(truths, 0, 1), strict=True):
        table = fit.group_estimates(INDICATORS, data, threshold=LINE, draws=400, **SERIAL)
        held = (table["lower"] <= truth.ravel()) & (truth.ravel() <= table["upper"])
        hits.append(held.to_numpy().reshape(m, -1).mean(axis=0))
    return np.array(hits)


def coverage() -> Iterator[dict]:
    for m, count in DATA_SETS.items():
        for model in MODELS:
            for sizes in ((1, 7), (20, 60)):
                hits = np.mean(each(partial(_covers, model, sizes, m), range(count)), axis=0)
                for which, shares in zip(("known", "new"), hits, strict=True):
                    design = {"groups": m, "model": model, "rows": "{} to {}".format(*sizes)}
                    cells = {n: f"{s:.1%}" for n, s in zip(INDICATORS, shares, strict=True)}
                    yield design | {"for": which} | cells


def _sampled(census: pd.DataFrame, draw: int) -> pd.DataFrame:
    """Each method's errors, and whether its intervals cover, in the states of 40 rows or more."""
    rng, wanted = np.random.default_rng([2000, draw]), ["below", "mean", "gini"]
    states, income = census.groupby("state"), np.exp(census["lweekinc"])
    rank = pd.Series(rng.random(len(census))).groupby(census["state"]).rank()
    census = census.assign(
        sampled=rank <= np.maximum(3, (0.05 * states["state"].transform("size")).round())
    )
    sample, line = census[census["sampled"]], income.quantile(0.15) * (1 - 1e-9)

    def by_state(values: pd.Series) -> pd.Series:
        found = {state: direct(own, line) for state, own in values.groupby(census["state"])}
        return pd.DataFrame(found, INDICATORS).loc[wanted, states.size() >= 40].T.stack()

    truth, formula = by_state(income), "lweekinc ~ educ + exper + I(exper**2) + (1 | state)"
    found = {"direct": pd.DataFrame({"error": by_state(income[census["sampled"]]) - truth})}
    for name, fit in {
        "K = 1": RandomIntercept.from_formula(formula, sample).fit(),
        "K = 3": LatentMixture.from_formula(formula, sample, n_components=3).fit(**SERIAL),
    }.items():
        options = {"threshold": line, "observed": "sampled", "transform": np.exp, "draws": 400}
        table = fit.group_estimates(wanted, census, **options, **SERIAL).loc[truth.index]
        held = (table["lower"] <= truth) & (truth <= table["upper"])
        found[name] = pd.DataFrame({"error": table["estimate"] - truth, "covers": held * 1.0})
    return pd.concat(found, names=["method", "state", "indicator"])


def census(folder: Path) -> Iterator[dict]:
    if not (path := folder / "census2000.csv").exists():
        print(f"census2000.csv is not in {folder}, so it is left out.")
        return
    found = pd.concat(each(partial(_sampled, pd.read_csv(path)), range(SAMPLES)))
    for name, part in found.groupby("indicator", sort=False):
        error = (part["error"] ** 2).groupby("method").mean() ** 0.5
        covers = part["covers"].groupby("method").mean()
        cells = {k: f"{error[k]:.4g}, {covers[k]:.1%}" for k in ("K = 1", "K = 3")}
        ratio = {"K = 3 over K = 1": f"{error['K = 3'] / error['K = 1']:.2f}"}
        yield {"indicator": name, "direct": f"{error['direct']:.4g}"} | cells | ratio


def _timed(folder: Path, n_rows: int) -> tuple[float, float, float, float]:
    """Seconds of the fit and of the estimates; GiB of the population, and the peak beside it."""
    case, data = available(folder)["Tokyo"]
    site = {"far": 200, "walk": 600}
    warm = case.latent(data[:600], n_components=[3, 7]).fit(n_starts=1, progress=False)
    warm.group_estimates("median", at=site, draws=50, progress=False)
    start = time.perf_counter()
    fit = case.latent(data).fit(progress=False)
    fitting, options = time.perf_counter() - start, {"indicators": "median", "at": site}
    size = 0.0
    if n_rows:
        picked = np.random.default_rng(0).integers(len(data), size=n_rows, dtype=np.int16)
        columns = data[["far", "walk", "T_std"]].assign(station=data["station"].astype("category"))
        people = pd.DataFrame({n: c.array.take(picked) for n, c in columns.items()}, copy=False)
        options = {"indicators": INDICATORS, "threshold": 1.0, "transform": np.exp, "draws": 200}
        options, size = options | {"data": people}, people.memory_usage().sum() / 2**30
    start = time.perf_counter()
    fit.group_estimates(**options, progress=False)
    return fitting, time.perf_counter() - start, size, scale.peak_gib() - size


def speed(folder: Path) -> Iterator[dict]:
    for n_rows in (0, 1_000_000, 10_000_000) if "Tokyo" in available(folder) else ():
        fitting, seconds, size, peak = scale.apart(_timed, folder, n_rows)
        yield {
            "task": f"{n_rows:,} rows" if n_rows else "medians at one site",
            "default fit": f"{fitting:.1f} s",
            "group_estimates": f"{seconds:.1f} s",
            "ratio": f"{seconds / fitting:.2f}",
            "data, GiB": f"{size:.2f}",
            "peak beside it, GiB": f"{peak:.2f}",
        }
