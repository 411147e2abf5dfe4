"""What all four models share: their data, their options, and the shortcuts to their fit."""

import sys
from collections import ChainMap
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_count
from lmmformula.design import build, limits
from lmmformula.design.build import Design
from lmmformula.design.recipe import Recipe
from lmmformula.families import Family
from lmmformula.families.lookup import as_family
from lmmformula.results import storage
from lmmformula.results.context import ModelLike
from lmmformula.results.tables import Summary


def _caller(eval_env: Any) -> Mapping[str, Any]:
    """The names visible where from_formula was called, or `eval_env` frames further out."""
    if isinstance(eval_env, Mapping) or hasattr(eval_env, "namespace"):
        namespace = getattr(eval_env, "namespace", eval_env)
        return ChainMap(*getattr(namespace, "_dicts", [namespace]))
    if check_count("eval_env", eval_env, -1) == -1:
        return {}
    try:
        frame = sys._getframe(3 + eval_env)
    except ValueError:
        raise ValueError(f"eval_env={eval_env} reaches past the outermost call.") from None
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def _candidates(n_components: Any) -> list[int]:
    many = isinstance(n_components, Iterable) and not isinstance(n_components, str)
    first = islice(n_components, 10 * limits.MAX_COMPONENTS) if many else [n_components]
    values = sorted({check_count("n_components", k) for k in first})
    if not values or values[-1] > limits.MAX_COMPONENTS:
        raise ValueError(
            f"n_components must hold numbers from 1 to the limit of {limits.MAX_COMPONENTS}."
        )
    return values


class Model(ModelLike):
    _needs_groups: ClassVar[bool] = True
    _mixing_argument: ClassVar[str] = "dirichlet"

    @classmethod
    def _from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: str | None = None,
        n_components: Any = 1,
        family: Any = "gaussian",
        common: str | None = None,
        subset: Any,
        missing: str,
        engine: str,
        eval_env: Any,
        **inputs: Any,
    ) -> Self:
        model = object.__new__(cls)
        model._configure(family, n_components, inputs)
        model._adopt(
            *build.from_formula(
                formula,
                data,
                mixing=(cls._mixing_argument, weights),
                common=common,
                inputs=inputs,
                subset=subset,
                missing=missing,
                engine=engine,
                caller=_caller(eval_env),
                binomial=model.family._takes_trials,
            )
        )
        return model

    def _from_arrays(
        self,
        endog: Any,
        exog: Any,
        *,
        weights: Any = None,
        n_components: Any = 1,
        family: Any = "gaussian",
        common: Any = None,
        missing: str,
        **inputs: Any,
    ) -> None:
        self._configure(family, n_components, inputs)
        self._adopt(
            *build.from_arrays(
                endog,
                exog,
                mixing=(f"exog_{self._mixing_argument}", weights),
                common=common,
                inputs=inputs,
                missing=missing,
                binomial=self.family._takes_trials,
            )
        )

    def _configure(self, family: Any, n_components: Any, inputs: Mapping[str, Any]) -> None:
        self.family, self._candidates = as_family(family), _candidates(n_components)
        if self._needs_groups and inputs["groups"] is None:
            raise ValueError(
                f"{type(self).__name__} needs groups=, the column that names each row's cluster. "
                "For data without clusters, use GlobalMixture."
            )
        logged = getattr(self.family, "link", "log") == "log" or self.family.name == "lognormal"
        if inputs.get("exposure") is not None and not logged and self.family.link != "cloglog":  # type: ignore[attr-defined]
            raise ValueError(
                "exposure multiplies the mean, which needs a log link, not "
                f"{self.family._describe()}. Use offset= instead."
            )

    def _adopt(self, recipe: Recipe, design: Design) -> None:
        self._recipe = recipe
        self._attach(design)
        self._check()

    def _attach(self, design: Design) -> None:
        check_response(self.family, design, self.endog_names)
        self._design, self._labels, self._latest = design, design.labels, None
        self._sizes = None if design.codes is None else np.bincount(design.codes)
        self._nobs, self._n_dropped = len(design.response.y), int((~design.keep).sum())

    def _check(self) -> None:
        """Refuse data that this model cannot be fitted to."""
        if self._labels is not None and len(self._labels) < 2:
            raise ValueError(
                f"groups: there is only one cluster ({self._labels[0]!r}), so differences between "
                "clusters cannot be estimated. Check the column, or use GlobalMixture without "
                "groups."
            )

    def _refuse_single_rows(self, consequence: str) -> None:
        if self._sizes is not None and self._sizes.max() == 1:
            raise ValueError(
                f"groups: every cluster has only one row, so {consequence} is not identified. "
                "Check that the column is not a row identifier, or use GlobalMixture without "
                "groups."
            )

    def _without_data(self) -> Self:
        return self._but(_design=None, _cache=None)

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.reduce(self, None)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula or self.endog_names}, {self._nobs} rows>"

    @property
    def formula(self) -> str | None:
        """The formula, if the model was made from one."""
        return self._recipe.formulas.get("formula")

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._nobs

    @property
    def endog(self) -> Array | None:
        """A copy of the response on the rows used."""
        return None if self._design is None else self._design.response.y.copy()

    @property
    def exog(self) -> Array | None:
        """A copy of the design on the rows used."""
        return None if self._design is None else self._design.x.copy()

    def fit(self) -> Any:
        raise NotImplementedError

    def _fitted(self) -> Any:
        return self.fit() if self._latest is None else self._latest

    def summary(self, alpha: float = 0.05, title: str | None = None) -> Summary:
        """The summary of the latest fit; the default fit is run if there is none."""
        return self._fitted().summary(alpha, title)

    @property
    def bic(self) -> float:
        """The BIC of the latest fit; the default fit is run if there is none."""
        return self._fitted().bic

    def predict_density(
        self, y: Any, newdata: Any = None, marginal: bool = False, **given: Any
    ) -> pd.DataFrame:
        """``predict_density`` of the latest fit; the default fit is run if there is none."""
        return self._fitted().predict_density(y, newdata, marginal, **given)


def check_response(family: Family, design: Design, name: str) -> None:
    family._check(design.response.y, name)
    if family._takes_trials and (design.response.y > design.response.trials).any():
        raise ValueError(
            f"The response {name!r} goes up to {design.response.y.max():g}, but "
            f"family='binomial' takes {family._support}."
        )
