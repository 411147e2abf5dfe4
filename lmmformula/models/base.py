"""What all four models share: reading their data, and the shortcuts to their fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar, cast

import pandas as pd
from numpy.typing import ArrayLike

from lmmformula._arrays import Array
from lmmformula._messages import quoted, refuse_options, refuse_unknown, warn
from lmmformula._typing import (
    ComponentLabel,
    Given,
    NewRows,
)
from lmmformula.design import arrays, formulas, periods, weights
from lmmformula.design.build import Design
from lmmformula.design.recipe import Recipe
from lmmformula.design.source import Source
from lmmformula.estimation.power import with_chosen_power, with_provisional_power
from lmmformula.exceptions import DataWarning
from lmmformula.families import Family
from lmmformula.families.distribution import Distribution
from lmmformula.models.component import ComponentOptions
from lmmformula.models.effects import with_random_term
from lmmformula.models.options import ModelOptions
from lmmformula.records.estimates import Estimates
from lmmformula.records.specification import Kind, Specification, effects_of
from lmmformula.reporting.notes.piles import on_missed_bounds
from lmmformula.reporting.tables import Summary
from lmmformula.results import loading
from lmmformula.results.base import Results

R = TypeVar("R", bound=Results[Any])


class _Prepared(NamedTuple):
    """What a constructor is given, in place of arrays, once the data have been read."""

    spec: Specification
    latest: Any = None


class Model(ABC, Generic[R]):
    """A specification, and the results `R` of its latest fit."""

    _kind: ClassVar[Kind]
    _results_class: ClassVar[type[Any]]
    _needs_groups: ClassVar[bool] = True
    _mixing_argument: ClassVar[str] = "dirichlet"
    _not_taken: ClassVar[Mapping[str, str]] = {}  # other models' options, each with the reason

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_kind" in vars(cls):
            loading.RESTORERS[cls._kind] = cls._restore

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        """`arguments` are those of the public constructor, by name.

        Inside the package, ``endog`` may be a specification on new rows, which is then checked.
        """
        endog = arguments["endog"]
        if isinstance(endog, _Prepared):
            spec, latest = endog
        elif isinstance(endog, Specification):
            self._check(endog)
            spec = with_chosen_power(endog)
            latest = None
        else:
            self._refuse_unknown(type(self), arguments["unknown"])
            options = ModelOptions.of(arguments)
            read = partial(
                arrays.from_arrays,
                endog,
                arguments["exog"],
                mixing=(f"exog_{self._mixing_argument}", options.mixing),
            )
            spec = self._specify(read, options)
            latest = None
        self._spec: Specification = spec
        self._latest: R | None = latest
        self.family: Family = spec.family

    @classmethod
    def _of(cls, spec: Specification, latest: R | None = None) -> Self:
        """The model with this specification."""
        return cast(Any, cls)(_Prepared(spec=spec, latest=latest), None, None)

    @classmethod
    def _restore(cls, spec: Specification, estimates: Estimates | None) -> Self | R:
        return cls._of(spec) if estimates is None else cls._results_class(spec, estimates, cls._of)

    @classmethod
    def _refuse_unknown(cls, function: Callable[..., Any], unknown: Mapping[str, object]) -> None:
        """Refuse the keywords that the constructor `function` does not have, with the reason."""
        refuse_options(cls._kind, unknown, cls._not_taken)
        refuse_unknown(function, unknown, cls._not_taken)

    @classmethod
    def _from_formula(cls, arguments: Mapping[str, Any]) -> Self:
        """`arguments` are those of the public ``from_formula``, by name."""
        cls._refuse_unknown(cast(Any, cls).from_formula, arguments["unknown"])
        formula = arguments["formula"]
        data = arguments["data"]
        subset = arguments["subset"]
        options = ModelOptions.of(with_random_term(formula, dict(arguments), cls.__name__))
        read = partial(
            formulas.from_formula,
            formula,
            data,
            mixing=(cls._mixing_argument, options.mixing),
            subset=subset,
            engine=arguments["engine"],
            caller=formulas.caller_names(arguments["eval_env"], 2),
        )
        spec = cls._specify(read, options)
        source = Source.of(data, subset, options.inputs)
        responses = spec.recipe.columns_of("response")
        found = periods.find(source.frame.take(source.rows), spec.require_data("fit"), responses)
        return cls._of(replace(spec, periods=found, source=source))

    @classmethod
    def _specify(
        cls, read: Callable[..., tuple[Recipe, Design]], options: ModelOptions
    ) -> Specification:
        """`read` the arrays or formulas as the options require, and check the data."""
        components = options.components
        asked = options.effects
        cls._check_inputs(components, options.inputs)
        weights.check_inputs(options.inputs, options.weight_scaling)
        recipe, design = read(
            common=options.common,
            random=asked.terms,
            inputs=options.inputs,
            missing=options.missing,
            reading=components.reading,
            further=components.further,
        )
        recipe.weight_scaling = options.weight_scaling
        for remark in on_missed_bounds(recipe, design.response):
            warn(remark, DataWarning)
        effects = effects_of(
            recipe, design, asked.intercept or cls._kind == "RandomIntercept", asked.covariance
        )
        spec = with_provisional_power(components.specification(cls._kind, recipe, design, effects))
        cls._check(spec)
        return with_chosen_power(spec)

    @classmethod
    def _check_inputs(cls, options: ComponentOptions, inputs: Mapping[str, object]) -> None:
        """Refuse arguments beside the formula that do not suit the model or the family."""
        if cls._needs_groups and inputs["groups"] is None:
            raise ValueError(
                f"{cls.__name__} needs groups=, the column that names each row's cluster. "
                "For data without clusters, use GlobalMixture."
            )
        for distribution in map(Distribution, options.families):
            if inputs.get("exposure") is not None and not distribution.takes_exposure:
                raise ValueError(
                    "exposure multiplies the mean, which needs a log link, not "
                    f"{distribution.description}. Use offset= instead."
                )

    @classmethod
    def _check(cls, spec: Specification) -> None:
        """Refuse data that this model cannot be fitted to."""
        if spec.labels is not None and len(spec.labels) < 2:
            raise ValueError(
                f"groups: there is only one cluster ({quoted(spec.labels[0])}), so differences "
                "between clusters cannot be estimated. Check the column, or use GlobalMixture "
                "without groups."
            )

    def _finish(self, spec: Specification, estimates: Estimates) -> R:
        """The results of a fit that has just ended, with its warnings."""
        self._latest = results = self._results_class(spec, estimates, self._of)
        results._warn()
        return results

    def __reduce__(self) -> tuple[Any, ...]:
        return loading.reduce(self._spec, None)

    def __repr__(self) -> str:
        rows = self._spec.n_rows
        return f"<{type(self).__name__}: {self.formula or self.endog_names}, {rows} rows>"

    @property
    def formula(self) -> str | None:
        """The formula, if the model was made from one."""
        return self._spec.recipe.formulas.get("formula")

    @property
    def nobs(self) -> int:
        """The sample size: the number of rows used, or the sum of their frequencies."""
        return self._spec.nobs

    @property
    def endog(self) -> Array | None:
        """A copy of the response on the rows used; a censored row has its bound or midpoint."""
        return None if self._spec.design is None else self._spec.design.response.y.copy()

    @property
    def exog(self) -> Array | None:
        """A copy of the design on the rows used."""
        design = self._spec.design
        return None if design is None else design.x.take(self._spec.reported_columns, axis=1)

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._spec.recipe.response_name

    @property
    def exog_names(self) -> list[str]:
        """The names of the design's columns, shared ones last."""
        return self._spec.exog_names

    @property
    @abstractmethod
    def param_names(self) -> list[str]:
        """The names of the parameters, in order."""

    @property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels and table packages look for."""
        names = self.param_names
        return SimpleNamespace(
            param_names=names, cov_names=names, xnames=self.exog_names, ynames=self.endog_names
        )

    @abstractmethod
    def fit(self) -> R:
        """Fit the model."""

    def _fitted(self) -> R:
        return self.fit() if self._latest is None else self._latest

    def summary(
        self, alpha: float = 0.05, title: str | None = None, *, eform: bool = False
    ) -> Summary:
        """The summary of the latest fit; the default fit is run if there is none.

        Parameters
        ----------
        alpha, title, eform
            As in the results' ``summary``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return self._fitted().summary(alpha, title, eform=eform)

    @property
    def bic(self) -> float:
        """The BIC of the latest fit; the default fit is run if there is none."""
        return self._fitted().bic

    def predict_density(
        self,
        y: ArrayLike,
        newdata: NewRows | None = None,
        marginal: bool = False,
        *,
        component: ComponentLabel | None = None,
        **given: Given,
    ) -> pd.DataFrame:
        """``predict_density`` of the latest fit; the default fit is run if there is none.

        Parameters
        ----------
        y, newdata, marginal, component, **given
            As in the results' ``predict_density``.

        Returns
        -------
        pandas.DataFrame
        """
        return self._fitted().predict_density(y, newdata, marginal, component=component, **given)
