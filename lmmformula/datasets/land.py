"""Property prices: real ones from Sacramento, and simulated ones like Tokyo's."""

from importlib.resources import files

import numpy as np
import pandas as pd

from lmmformula._messages import check_count
from lmmformula._random import draw_category
from lmmformula._typing import Seed


def load_sacramento() -> pd.DataFrame:
    """932 real home sales in 68 zip codes around Sacramento, California.

    Reported by the Sacramento Bee, published by SpatialKey, and taken from the R package
    modeldata (MIT licence, Posit).

    Returns
    -------
    pandas.DataFrame
        ``price`` (dollars), ``sqft``, ``beds``, ``baths``, ``type``, ``zip``, and ``zip_km``,
        which is derived: the mean distance of a zip code's sales from downtown.

    Examples
    --------
    >>> from lmmformula.datasets import load_sacramento
    >>> load_sacramento().shape
    (932, 7)
    """
    with files(__package__).joinpath("sacramento.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)


def load_sacramento_zips() -> pd.DataFrame:
    """The positions of the 68 zip codes in `load_sacramento`, for ``spatial=``.

    Each is the mean position of the zip code's sales in the R package modeldata (MIT licence,
    Posit).

    Returns
    -------
    pandas.DataFrame
        ``zip``, and ``lon`` and ``lat`` in degrees.

    Examples
    --------
    >>> from lmmformula.datasets import load_sacramento, load_sacramento_zips
    >>> load_sacramento().merge(load_sacramento_zips(), on="zip").shape
    (932, 9)
    """
    with files(__package__).joinpath("sacramento_zips.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)


def simulate_land_prices(n_stations: int = 295, *, rng: Seed = 0) -> pd.DataFrame:
    """Simulated land prices near railway stations, from a latent mixture with K = 3.

    Parameters
    ----------
    n_stations : int
    rng : int, numpy.random.Generator or None

    Returns
    -------
    pandas.DataFrame
        ``price`` (100,000 yen a square metre), ``far`` (floor area ratio, %), ``walk`` (seconds
        to the station), ``station``, ``prefecture``, ``dist_tokyo_km``, and ``T_std``, that
        distance standardised over stations.

    Examples
    --------
    >>> from lmmformula.datasets import simulate_land_prices
    >>> simulate_land_prices(20)["station"].nunique()
    20
    """
    rng, m = np.random.default_rng(rng), check_count("n_stations", n_stations, 2)
    km = rng.gamma(4.0, 8.0, m)
    t_std = (km - km.mean()) / km.std(ddof=1)
    outer = rng.choice(["Chiba", "Saitama", "Kanagawa", "Ibaraki"], m, p=[0.3, 0.3, 0.3, 0.1])
    prefecture = np.where(km < rng.uniform(12, 32, m), "Tokyo", outer)
    alpha = np.exp(np.array([-0.3, -0.3, -1.5]) + np.outer(t_std, [0.8, -0.2, -1.0]))
    pi = np.array([rng.dirichlet(row) for row in alpha])
    station = np.repeat(np.arange(m), np.minimum(rng.geometric(1 / 8, m), 45))
    label = draw_category(pi[station].T, rng)
    far = rng.choice(
        [80, 100, 150, 200, 300, 400, 600], len(station), p=[0.15, 0.2, 0.15, 0.3, 0.1, 0.06, 0.04]
    )
    walk = np.minimum(rng.gamma(2.5, 300.0, len(station)), 2400).round()
    coef = np.array([[1.2, 0.001, -0.0002], [2.4, 0.004, -0.0005], [4.5, 0.012, -0.0009]])[label]
    noise = np.array([0.2, 0.4, 1.0])[label] * rng.standard_normal(len(station))
    columns = {
        "price": (coef[:, 0] + coef[:, 1] * far + coef[:, 2] * walk + noise).round(3),
        "far": far,
        "walk": walk,
        "station": [f"station{i + 1:03d}" for i in station],
        "prefecture": prefecture[station],
        "dist_tokyo_km": km[station].round(3),
        "T_std": t_std[station],
    }
    return pd.DataFrame(columns)
