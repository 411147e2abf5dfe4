"""The errors and warnings that lmmformula raises."""

from statsmodels.tools.sm_exceptions import ConvergenceWarning as _ConvergenceWarning

__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataWarning",
    "EstimationError",
    "LmmWarning",
]


class EstimationError(ValueError):
    """No candidate number of components gave a sound fit."""


class LmmWarning(UserWarning):
    """The base class of this package's warnings."""


class DataWarning(LmmWarning):
    """The data were accepted, but may not mean what was intended."""


class BoundaryWarning(LmmWarning):
    """The maximum lies on a boundary, or some parameters are not identified."""


class ConvergenceWarning(LmmWarning, _ConvergenceWarning):
    """The fit stopped before it reached a maximum."""
