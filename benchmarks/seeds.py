"""How often the default fit ends at the best known maximum, on real and on simulated data."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from cases import Case, available
from workers import SERIAL, each

from lmmformula import GlobalMixture, LatentMixture

SEEDS = 10
# Clusters, their fewest and most rows, the spread of their intercepts, and the family.
SHAPES = [
    (400, 1, 4, 1.5, "gaussian"),
    (25, 5, 80, 1.0, "gaussian"),
    (60, 12, 12, 3.0, "gaussian"),
    (120, 3, 10, 0.8, "poisson"),
    (80, 15, 25, 1.5, "binomial"),
]


def simulated() -> Iterator[tuple[str, tuple[Case, pd.DataFrame]]]:
    """Random intercepts and slopes, which mixtures can imitate in many competing ways."""
    for m, fewest, most, spread, family in SHAPES:
        rng = np.random.default_rng(m)
        g = np.repeat(np.arange(m), rng.integers(fewest, most + 1, m))
        x, z = rng.normal(size=(2, len(g)))
        eta = rng.normal(0, spread, m)[g] + rng.normal(0.4, spread / 3, m)[g] * x + 0.3 * z
        y = {
            "gaussian": eta + rng.normal(size=len(g)),
            "poisson": rng.poisson(np.exp(1 + eta / spread)),
            "binomial": (eta > rng.logistic(size=len(g))).astype(int),
        }[family]
        case = Case("", "y ~ x + z", "g", family=family)
        data = pd.DataFrame({"y": y, "x": x, "z": z, "g": g})
        yield f"simulated {family}, {m} clusters of {fewest} to {most}", (case, data)


def outcome(model: LatentMixture | GlobalMixture, seed: int) -> tuple[int, float, float]:
    """The K that is chosen, its BIC, and the Monte Carlo error of that."""
    fit = model.fit(rng=seed, **SERIAL)
    return fit.n_components, fit.bic, 2 * fit.llf_mcse


def pooled_agreement(folder: Path) -> Iterator[dict]:
    for name, (case, data) in available(folder).items():
        _, bic, _ = np.array(each(partial(outcome, case.pooled(data)), range(SEEDS))).T
        yield {
            "data": name,
            "lowest BIC": f"{bic.min():.1f}",
            "highest": f"{bic.max():.1f}",
            "seeds at the lowest": (bic <= bic.min() + 1).sum(),
        }


def agreement(folder: Path) -> Iterator[dict]:
    known = {name: pair for name, pair in available(folder).items() if np.isfinite(pair[0].bic)}
    for name, (case, data) in (known | dict(simulated())).items():
        k, bic, error = np.array(each(partial(outcome, case.latent(data)), range(SEEDS))).T
        floor = case.bic if name in known else np.nan
        yield {
            "data": name,
            "K": ", ".join(f"{value:.0f}" for value in np.unique(k)),
            "lowest BIC": f"{bic.min():.1f}",
            "highest": f"{bic.max():.1f}",
            "seeds at the lowest": (bic <= bic.min() + 1 + 4 * error).sum(),
            "reference": f"{floor:.1f}" if name in known else "",
            "seeds at or below it": (bic <= floor + 1 + 4 * error).sum() if name in known else "",
        }
