"""The types of the public API's arguments."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import IO, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lmmformula._arrays import Array


class HasColumns(Protocol):
    """A pandas or polars frame, or a pyarrow Table."""

    @property
    def columns(self) -> object: ...


class HasLink(Protocol):
    """A statsmodels family."""

    @property
    def link(self) -> object: ...


class HasNamespace(Protocol):
    """patsy's EvalEnvironment."""

    @property
    def namespace(self) -> Mapping[str, object]: ...


Data: TypeAlias = HasColumns | Mapping[str, object] | Array
NewRows: TypeAlias = Data | ArrayLike  # a model made from arrays predicts from arrays
Values: TypeAlias = ArrayLike | HasColumns | Sequence[Hashable]
Column: TypeAlias = str | Values  # a column's name, or its values
Given: TypeAlias = Column | NewRows | bool | None  # a further keyword of a prediction
Labels: TypeAlias = Hashable | Iterable[Hashable]
ParamsLike: TypeAlias = ArrayLike | Mapping[str, float]
Constraints: TypeAlias = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]
Seed: TypeAlias = int | Sequence[int] | np.random.Generator | np.random.RandomState | None
Scope: TypeAlias = int | Mapping[str, object] | HasNamespace
File: TypeAlias = str | os.PathLike[str] | IO[bytes]
NComponents: TypeAlias = int | Iterable[int] | Literal["auto"]

FamilyName: TypeAlias = Literal[
    "gaussian",
    "lognormal",
    "boxcox",
    "t",
    "gamma",
    "poisson",
    "negbin",
    "binomial",
    "negbin1",
    "beta",
    "inverse_gaussian",
    "weibull",
    "exponential",
    "loglogistic",
    "ologit",
    "oprobit",
]
Missing: TypeAlias = Literal["drop", "raise"]
WeightScaling: TypeAlias = Literal["effective", "size"]
Engine: TypeAlias = Literal["formulaic", "patsy"]
Method: TypeAlias = Literal["mcem", "mcem-classic", "em"]
Criterion: TypeAlias = Literal["bic", "aic", "icl", "cv", "bic_groups", "sabic"]
Prior: TypeAlias = Literal["weak"]
CovType: TypeAlias = Literal["nonrobust", "robust", "cluster"]
SinglePsu: TypeAlias = Literal["error", "center"]
Intercepts: TypeAlias = bool | Literal["by_component"]
SpatialMetric: TypeAlias = Literal["euclidean", "haversine"]
EffectsCovariance: TypeAlias = Literal["full", "diagonal", "by_component"]
ComponentLabel: TypeAlias = int | str  # a number from 1, or a label such as "comp2"
BootstrapKind: TypeAlias = Literal["cluster", "parametric"]
Indicator: TypeAlias = str | Mapping[str, str | Callable[[Array, Array], float]]
Indicators: TypeAlias = Indicator | Iterable[Indicator]
Threshold: TypeAlias = float | str | Callable[[Array, Array], float]
Thresholds: TypeAlias = Threshold | Iterable[Threshold] | Mapping[str, Threshold]
Uncertainty: TypeAlias = Literal["parameters", "group"]
Boundary: TypeAlias = Literal["zero", "infinity"]
Progress: TypeAlias = bool | Literal["auto"]
