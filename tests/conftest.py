import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from lmmformula import LatentMixture, datasets

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "quick",
    max_examples=20,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(
    not (SHARED / "reference.json").exists(), reason="the reference data in ../shared are absent"
)


def reference():
    path = SHARED / "reference.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {"absent": None}


def shared_data(name):
    return pd.read_csv(SHARED / "data" / name)


def clustered(seed=0, m=40, n=8):
    """Simulated: two well-separated regressions, with weights that depend on w."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(m), n)
    w = rng.normal(size=m).round(2)
    upper = rng.random(m * n) < rng.beta(np.exp(0.6 * w), np.exp(-0.6 * w))[g]
    x, z = (rng.normal(size=(2, m * n)) * 64).round() / 64  # exact in float32 too
    kind = rng.choice(["a", "b", "c"], m * n)
    y = np.where(upper, 4 + 2 * x, -1 - 0.5 * x) + 0.7 * z + 0.5 * (kind == "b")
    y = ((y + rng.normal(size=m * n) * np.where(upper, 0.5, 0.8)) * 1024).round() / 1024
    return pd.DataFrame({"y": y, "x": x, "z": z, "kind": kind, "g": g, "w": w[g], "upper": upper})


@pytest.fixture
def data():
    return clustered()


@pytest.fixture(scope="session")
def results():
    model = LatentMixture.from_formula(
        "y ~ x + z + kind", clustered(), groups="g", dirichlet="~ w", n_components=[1, 2]
    )
    return model.fit()


@pytest.fixture(scope="session")
def sacramento():
    return datasets.load_sacramento()
