"""Outside variables by class: bias and coverage in simulations. And effects on a wide design."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from workers import SERIAL, each

from lmmformula import GlobalMixture, LatentMixture

DATA_SETS = 300
LOGIT = np.array([-0.4, 1.0])  # of class 2, on 1 and w; and the mean of v is 0, or else 1
DESIGNS = {  # the groups, their rows, and the gap between classes that gives an entropy near 0.7
    "rows": (1000, 1, 2.75),
    "groups": (400, 5, 1.23),
    "rows in groups": (200, 6, 2.65),
}


def _one(design: str, draw: int) -> np.ndarray:
    """The entropy; and the naive errors, the corrected ones, and whether the intervals cover."""
    (m, n, gap), rng = DESIGNS[design], np.random.default_rng([27, draw])
    g = np.repeat(np.arange(m), n)
    w = rng.normal(size=m)[g]
    chance = 1 / (1 + np.exp(-LOGIT[0] - LOGIT[1] * w))
    unit = np.arange(m * n) if design == "rows in groups" else g
    if design == "rows in groups":
        chance = rng.beta(3 * chance[::n], 3 * (1 - chance[::n]))[g]
    z = rng.random(unit.max() + 1)[unit] < chance
    x, v = rng.normal(size=m * n), z + rng.normal(size=unit.max() + 1)[unit]
    data = pd.DataFrame({"y": rng.normal(gap * z + x, 1), "x": x, "g": g, "w": w, "v": v})
    kind = LatentMixture if design == "rows in groups" else GlobalMixture
    groups = None if design == "rows" else "g"
    fit = kind.from_formula("y ~ x", data, groups=groups, n_components=2).fit(n_starts=2, **SERIAL)
    units = data.groupby("g").first() if design == "groups" else data
    upper = fit.classes == "comp2"
    logit = sm.Logit(1.0 * upper, sm.add_constant(units["w"])).fit(disp=0)
    naive, truth = np.r_[units["v"].groupby(upper).mean(), logit.params], np.r_[0, 1, LOGIT]
    tables = fit.class_means("v", data), fit.class_regression("~ w", data).summary_frame()
    estimate, low, high = np.vstack([t[["estimate", "lower", "upper"]] for t in tables]).T
    covers = (low <= truth) & (truth <= high)
    return np.array([np.full(4, fit.entropy), naive - truth, estimate - truth, covers])


def correction() -> Iterator[dict]:
    for design in DESIGNS:
        found = np.mean(each(partial(_one, design), range(DATA_SETS)), axis=0)
        names = "mean in class 1", "mean in class 2", "logit: constant", "logit: slope"
        for name, (entropy, naive, corrected, covers) in zip(names, found.T, strict=True):
            yield {
                "classes of": design,
                "entropy": f"{entropy:.2f}",
                "estimate": name,
                "bias by likeliest class": f"{naive:.3f}",
                "corrected": f"{corrected:.3f}",
                "coverage": f"{covers:.1%}",
            }


def effects() -> Iterator[dict]:
    """Every marginal effect with its error, on simulated data with 70 dummies."""
    for n in (2000, 10_000):
        rng = np.random.default_rng(n)
        x, f, z = rng.normal(size=n), rng.integers(71, size=n), rng.integers(2, size=n)
        data = pd.DataFrame({"y": rng.normal(4 * z + x + f / 70, 1), "x": x, "f": f, "z": z})
        model = GlobalMixture.from_formula("y ~ x + C(f)", data, n_components=2)
        fit = model.fit(start_labels=data["z"], progress=False)
        start = time.perf_counter()
        fit.get_margeff()
        yield {"rows": f"{n:,}", "get_margeff": f"{time.perf_counter() - start:.1f} s"}
