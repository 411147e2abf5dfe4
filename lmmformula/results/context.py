"""What results know of the model that made them, without importing it."""

from types import SimpleNamespace
from typing import Any, ClassVar

import pandas as pd

from lmmformula._arrays import Array
from lmmformula.design.build import Design
from lmmformula.design.recipe import Recipe
from lmmformula.families import Family


class ModelLike:
    """The data and the specification of a model. `lmmformula.base.Model` builds on this."""

    _registry: ClassVar[dict[str, type["ModelLike"]]] = {}  # by the name in a saved file
    _kind: ClassVar[str]
    _results_class: ClassVar[Any]

    family: Family
    _recipe: Recipe
    _design: Design | None  # None after remove_data
    _candidates: list[int]
    _labels: pd.Index | None
    _sizes: Array | None
    _nobs: int
    _n_dropped: int
    _latest: Any

    def __init_subclass__(cls) -> None:
        if "_kind" in vars(cls):
            cls._registry[cls._kind] = cls

    def _but(self, **changes: Any) -> Any:
        """A shallow copy with these attributes replaced."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **changes)
        return other

    def _require_data(self, purpose: str) -> Design:
        if self._design is None:
            raise ValueError(
                f"{purpose} needs the rows of the fit, which remove_data() removed. Use "
                "results.apply(data) to supply rows, or pass newdata to a prediction."
            )
        return self._design

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._recipe.response_name

    @property
    def exog_names(self) -> list[str]:
        """The names of the design's columns, shared ones last."""
        return self._recipe.names["own"] + self._recipe.names["common"]

    @property
    def param_names(self) -> list[str]:
        """The names of the parameters, in order."""
        raise NotImplementedError

    @property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels and table packages look for."""
        names = self.param_names
        return SimpleNamespace(
            param_names=names, cov_names=names, xnames=self.exog_names, ynames=self.endog_names
        )
