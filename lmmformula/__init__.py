"""The latent mixture model for clustered data, from a formula.

The names in ``__all__`` here, in `lmmformula.families` and in `lmmformula.datasets` are public.
Every other module is private.
"""

from lmmformula import datasets, families
from lmmformula.comparators.compare import compare
from lmmformula.comparators.global_mixture import GlobalMixture
from lmmformula.comparators.local_mixture import LocalMixture
from lmmformula.comparators.random_intercept import RandomIntercept
from lmmformula.estimation.classic import MCEMOptions
from lmmformula.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    EstimationError,
    LmmWarning,
)
from lmmformula.model import LatentMixture
from lmmformula.results.effects import MarginalEffects, PredictionResults
from lmmformula.results.intercept import RandomInterceptResults
from lmmformula.results.local import LocalMixtureResults
from lmmformula.results.mixture import GlobalMixtureResults, LatentMixtureResults
from lmmformula.results.resampling import BootstrapResults, ComponentsTest
from lmmformula.results.storage import load

__version__ = "0.1.0"

__all__ = [
    "BootstrapResults",
    "BoundaryWarning",
    "ComponentsTest",
    "ConvergenceWarning",
    "DataWarning",
    "EstimationError",
    "GlobalMixture",
    "GlobalMixtureResults",
    "LatentMixture",
    "LatentMixtureResults",
    "LmmWarning",
    "LocalMixture",
    "LocalMixtureResults",
    "MCEMOptions",
    "MarginalEffects",
    "PredictionResults",
    "RandomIntercept",
    "RandomInterceptResults",
    "compare",
    "datasets",
    "families",
    "load",
]
