"""One real data set, and simulated ones."""

from lmmformula.datasets.land import load_sacramento, load_sacramento_zips, simulate_land_prices
from lmmformula.datasets.scenarios import simulate_scenario, true_density

__all__ = [
    "load_sacramento",
    "load_sacramento_zips",
    "simulate_land_prices",
    "simulate_scenario",
    "true_density",
]
