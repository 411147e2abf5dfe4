"""The simulation scenarios of Sugasawa, Kobayashi and Kawakubo."""

from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from lmmformula._messages import check_count
from lmmformula._random import draw_category
from lmmformula._typing import Seed

# Intercept, slope and standard deviation of each component.
_CROSS = np.array([[-1.0, 1.0, 1.0], [1.0, -1.0, 1.0]])
_COMPONENTS = {
    1: _CROSS,
    2: np.array([[-1.0, 2.0, 0.5], [1.5, 1.0, 1.0], [0.0, -1.0, 1.5]]),
    3: _CROSS,
}


def simulate_scenario(
    scenario: Literal[1, 2, 3], *, m: int = 50, n: int | None = None, rng: Seed = 0
) -> pd.DataFrame:
    """Simulated data from the paper's scenario I, II or III, with x standard normal.

    1. N(-1 + x, 1) with weight pi ~ Beta(5, 3), and N(1 - x, 1).
    2. 30%, 30% and 40% of the clusters wholly in N(-1 + 2x, 0.5^2), N(1.5 + x, 1) and
       N(-x, 1.5^2).
    3. As 1, with pi ~ Beta(exp(1 + 0.6 w), exp(1 - 0.5 w)) and w ~ Bernoulli(0.4).

    Parameters
    ----------
    scenario : {1, 2, 3}
    m : int
        The number of clusters.
    n : int, optional
        Rows a cluster. By default 30, or in scenario 3, i rows in cluster i.
    rng : int, numpy.random.Generator or None

    Returns
    -------
    pandas.DataFrame
        ``y``, ``x``, ``group``, in scenario 3 ``w``, and the truth: each row's ``component`` and
        its cluster's weights ``pi1``, ``pi2``, ... `true_density` gives the true densities.

    Examples
    --------
    >>> from lmmformula.datasets import simulate_scenario
    >>> list(simulate_scenario(3))
    ['y', 'x', 'group', 'w', 'component', 'pi1', 'pi2']
    """
    if scenario not in _COMPONENTS:
        raise ValueError(f"scenario must be 1, 2 or 3, not {scenario!r}.")
    rng, cluster = np.random.default_rng(rng), np.arange(check_count("m", m))
    w = (rng.random(m) < 0.4).astype(int)
    if scenario == 2:
        pi = np.eye(3)[np.searchsorted([3 * m, 6 * m], 10 * cluster, side="right")]
    else:
        first = (
            rng.beta(5, 3, m)
            if scenario == 1
            else rng.beta(np.exp(1 + 0.6 * w), np.exp(1 - 0.5 * w))
        )
        pi = np.column_stack([first, 1 - first])
    sizes = check_count("n", n) if n is not None else cluster + 1 if scenario == 3 else 30
    group = np.repeat(cluster, sizes)
    label = draw_category(pi[group].T, rng)
    x, (intercept, slope, sd) = rng.standard_normal(len(group)), _COMPONENTS[scenario][label].T
    columns = {"y": rng.normal(intercept + slope * x, sd), "x": x, "group": group + 1}
    columns |= ({"w": w[group]} if scenario == 3 else {}) | {"component": label + 1}
    return pd.DataFrame(columns | {f"pi{k + 1}": part[group] for k, part in enumerate(pi.T)})


def true_density(y: ArrayLike, data: pd.DataFrame) -> pd.DataFrame:
    """The true density at each value of `y` for each row of a scenario's data.

    Parameters
    ----------
    y : array_like
    data : pandas.DataFrame
        Rows from `simulate_scenario`, whose ``x`` may be changed.

    Returns
    -------
    pandas.DataFrame
        Shaped as the result of ``predict_density``.

    Examples
    --------
    >>> from lmmformula.datasets import simulate_scenario, true_density
    >>> rows = simulate_scenario(2).head(1).assign(x=0.5)
    >>> round(float(true_density(0.0, rows).iloc[0, 0]), 3)
    0.798
    """
    y, x = np.atleast_1d(np.asarray(y, dtype=float)), data[["x"]].to_numpy()
    parts = (
        data[[f"pi{k}"]].to_numpy() * stats.norm.pdf(y, intercept + slope * x, sd)
        for k, (intercept, slope, sd) in enumerate(_COMPONENTS[2 if "pi3" in data else 1], 1)
    )
    return pd.DataFrame(sum(parts), data.index, pd.Index(y, name="y"))
