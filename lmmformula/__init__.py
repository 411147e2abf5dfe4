"""The latent mixture model for clustered data, from a formula.

The names in ``__all__`` here, in `lmmformula.families`, `lmmformula.datasets` and
`lmmformula.sklearn` are public. Every other module is private.
"""

import importlib
from typing import TYPE_CHECKING

from lmmformula import datasets, families
from lmmformula.estimation.classic import MCEMOptions
from lmmformula.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    EstimationError,
    LmmWarning,
)
from lmmformula.models.component import Component
from lmmformula.models.global_mixture import GlobalMixture
from lmmformula.models.latent_mixture import LatentMixture
from lmmformula.models.local_mixture import LocalMixture
from lmmformula.models.random_intercept import RandomIntercept
from lmmformula.rehearsals import precompile
from lmmformula.results.class_tables import ClassRegressionResults
from lmmformula.results.compare import compare
from lmmformula.results.delta import DeltaMethodResults
from lmmformula.results.effects import MarginalEffects, PredictionResults
from lmmformula.results.group_draws import GroupDraws
from lmmformula.results.intercept import RandomInterceptResults
from lmmformula.results.latent_and_global import GlobalMixtureResults, LatentMixtureResults
from lmmformula.results.loading import load
from lmmformula.results.local import LocalMixtureResults
from lmmformula.results.resampling import BootstrapResults, ComponentsTest
from lmmformula.validation.table import cross_validate

__version__ = "0.3.0"

__all__ = [
    "BootstrapResults",
    "BoundaryWarning",
    "ClassRegressionResults",
    "Component",
    "ComponentsTest",
    "ConvergenceWarning",
    "DataWarning",
    "DeltaMethodResults",
    "EstimationError",
    "GlobalMixture",
    "GlobalMixtureResults",
    "GroupDraws",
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
    "cross_validate",
    "datasets",
    "families",
    "load",
    "precompile",
]

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        """Import `lmmformula.sklearn` on first use, since scikit-learn is optional."""
        if name == "sklearn":
            return importlib.import_module("lmmformula.sklearn")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
