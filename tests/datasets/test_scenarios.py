"""The simulated data sets."""

import numpy as np
import pytest

from lmmformula import datasets


@pytest.mark.parametrize("scenario", [1, 2, 3])
def test_scenarios_follow_their_true_densities(scenario):
    from scipy import stats

    data, grid = datasets.simulate_scenario(scenario), np.linspace(-12, 12, 2401)
    levels = (datasets.true_density(grid, data) * (grid < data[["y"]].to_numpy())).sum(
        axis=1
    ) * 0.01
    assert stats.kstest(levels, "uniform").pvalue > 0.01
    assert len(data) == (1275 if scenario == 3 else 1500)
    if scenario == 2:
        assert data.groupby("component")["group"].max().tolist() == [15, 30, 50]
