import os

import pytest
from helpers import ROOT, clustered
from hypothesis import HealthCheck, settings

from lmmformula import LatentMixture, datasets

os.environ["MPLBACKEND"] = "Agg"
os.environ["LMMFORMULA_SECOND_PROCESS"] = "0"  # the tests keep every core busy as it is
settings.register_profile(
    "quick",
    max_examples=20,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests in tests/slow.txt")


def pytest_collection_modifyitems(config, items):
    """Skip the longest tests unless they are asked for, so that a run stays under 15 minutes."""
    slow = tuple((ROOT / "tests" / "slow.txt").read_text("utf-8").splitlines())
    for item in items:
        if item.nodeid.startswith(slow) and not config.getoption("--slow"):
            item.add_marker(pytest.mark.skip(reason="slow; run it with ./run tests --slow"))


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
