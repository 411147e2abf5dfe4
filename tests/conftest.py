import os

import pytest
from helpers import clustered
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
