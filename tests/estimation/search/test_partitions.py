"""Classes of whole clusters, which wide random effects could absorb."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmformula import GlobalMixture, LatentMixture

pytestmark = pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")

# Each class's level and trend, and the formula.
DESIGNS = {
    "levels": ([0.0, 1.5, -1.5], [0.5, 0.5, 0.5], "y ~ t + (1 | g)"),
    "levels, with slopes": ([0.0, 1.5, -1.5], [0.5, 0.5, 0.5], "y ~ t + (t | g)"),
    "trends": ([0.0, 0.3, 0.8], [0.1, 1.5, -1.3], "y ~ t + (t | g)"),
}


def simulated(design, seed):
    """A hundred clusters of six rows, in three classes that lie far apart."""
    (levels, trends, formula), rng = DESIGNS[design], np.random.default_rng(seed)
    g, t = np.repeat(np.arange(100), 6), np.tile(np.linspace(0, 1, 6), 100)
    z = rng.choice(3, 100, p=[0.45, 0.35, 0.2])[g]
    b = rng.normal(0, [0.25, 0.2 * ("(t" in formula)], (100, 2))[g]
    y = rng.normal(np.take(levels, z) + b[:, 0] + (np.take(trends, z) + b[:, 1]) * t, 0.15)
    return formula, pd.DataFrame({"y": y, "t": t, "g": g, "z": z})


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kind", [LatentMixture, GlobalMixture])
def test_the_search_finds_them(kind, design, seed):
    formula, data = simulated(design, seed)
    truth = GlobalMixture.from_formula(formula, data, n_components=3).fit(start_labels=data.z)
    found = kind.from_formula(formula, data, n_components=[1, 2, 3]).fit()
    assert found.n_components == 3
    assert found.llf > truth.llf - 0.01


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kind", [LatentMixture, GlobalMixture])
def test_a_start_from_the_true_classes_ends_near_the_truth(kind, design):
    formula, data = simulated(design, 0)
    found = kind.from_formula(formula, data, n_components=3).fit(start_labels=data.z)
    at_the_end = np.add(*DESIGNS[design][:2])
    assert_allclose(np.sort(found.coef.sum()), np.sort(at_the_end), atol=0.25)
    assert_allclose(found.params["sigma_group"], 0.25, atol=0.08)
