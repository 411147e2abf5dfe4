"""The models as a scikit-learn estimator. Only this module needs scikit-learn."""

import inspect
from typing import Any, Self

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import quoted, some, suggest_option, warn
from lmmformula._typing import Data, Values
from lmmformula.design import columns, frames, weights
from lmmformula.design.syntax import skeleton_of, split_random
from lmmformula.exceptions import DataWarning
from lmmformula.models.global_mixture import GlobalMixture
from lmmformula.models.latent_mixture import LatentMixture
from lmmformula.models.local_mixture import LocalMixture
from lmmformula.models.random_intercept import RandomIntercept

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError(
        "lmmformula.sklearn needs scikit-learn. Install it with: pip install scikit-learn"
    ) from error

__all__ = ["MixtureRegressor"]

_MODELS: dict[str, Any] = {
    model.__name__: model for model in (LatentMixture, GlobalMixture, LocalMixture, RandomIntercept)
}


def _defaults(*functions: Any) -> dict[str, Any]:
    """Return the default of each optional argument of these functions; the first one's counts."""
    found: dict[str, Any] = {}
    for function in functions:
        for name, parameter in inspect.signature(function).parameters.items():
            if parameter.default is not parameter.empty:
                found.setdefault(name, parameter.default)
    return found


_OF_MODEL = _defaults(*(model.from_formula for model in _MODELS.values()))
_OF_FIT = _defaults(*(model.fit for model in _MODELS.values()))
# scikit-learn calls `fit` from its own code, so there is no caller whose names could be used.
_OPTIONS = {"model": None, **_OF_MODEL, **_OF_FIT, "eval_env": None, "random_state": None}


class MixtureRegressor(RegressorMixin, BaseEstimator):
    """Any of the four models, for scikit-learn's pipelines, searches and cross-validation.

    Parameters
    ----------
    formula : str
        The right side alone, such as ``"x + np.log(z)"``, in the columns of X.
    model : class or str, optional
        `LatentMixture`, `GlobalMixture`, `LocalMixture` or `RandomIntercept`, or its name. By
        default the first if there are groups, and otherwise the second.
    eval_env : mapping, optional
        Your own functions and constants in the formula, by name. ``np`` and ``pd`` are known.
    random_state : int, optional
        scikit-learn's name for ``rng``.
    **options
        Any option of that model's ``from_formula`` or ``fit``, such as ``groups``, ``n_components``
        or ``criterion``. Each is a parameter for ``set_params``. Give groups, weights and offsets
        as names of columns of X, so that they are split with it.

    Attributes
    ----------
    results_
        The results of the fit.

    Examples
    --------
    >>> from lmmformula import datasets
    >>> from lmmformula.sklearn import MixtureRegressor
    >>> data = datasets.simulate_scenario(1)
    >>> regressor = MixtureRegressor("x", groups="group", n_components=[1, 2])
    >>> regressor.fit(data[["x", "group"]], data["y"]).results_.n_components
    2
    """

    def __init__(self, formula: str, **options: Any) -> None:
        for name in options.keys() - _OPTIONS.keys():
            hint = suggest_option(name, _OPTIONS)
            raise TypeError(f"MixtureRegressor has no option {name!r}.{hint}")
        self.formula = formula
        for name, value in (_OPTIONS | options).items():
            setattr(self, name, value)

    # scikit-learn reads an estimator's parameters from this signature.
    __init__.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [
            inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD),
            inspect.Parameter("formula", inspect.Parameter.POSITIONAL_OR_KEYWORD),
            *(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
                for name, default in _OPTIONS.items()
            ),
        ]
    )

    def _chosen_options(self) -> dict[str, Any]:
        """Return the options that differ from their defaults; the rest are left to the model."""
        given = {name: getattr(self, name) for name in _OPTIONS}
        return {
            name: value
            for name, value in given.items()
            if type(value) is not type(_OPTIONS[name]) or value != _OPTIONS[name]
        }

    def fit(self, X: Data, y: Values, sample_weight: Values | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame
            With the columns that the formula and the options name.
        y : array_like
            The response, in the order of the rows of X. It has two columns for successes and
            failures, or for the ends of an interval.
        sample_weight : array_like, optional
            Taken as ``sampling_weights``. For counts of rows, name a column in ``freq_weights``.

        Returns
        -------
        MixtureRegressor
        """
        options = self._chosen_options()
        frame = _frame_of(X)
        parts = _response_columns(y, len(frame.index))
        names = _free_names(len(parts), frame.names)
        formula = f"{' + '.join(names)} ~ {_right_side(self.formula)}"
        has_groups = "groups" in options or split_random(formula)[1] is not None
        model = _model_class(options.pop("model", None), has_groups)
        if "random_state" in options:
            if "rng" in options:
                raise ValueError("random_state is another name for rng. Give only one of them.")
            options["rng"] = options.pop("random_state")
        if sample_weight is not None:
            if weights.SAMPLING in options:
                raise ValueError("Give sample_weight or sampling_weights, not both.")
            options[weights.SAMPLING] = np.asarray(sample_weight)
        scope = options.pop("eval_env", {})
        if not hasattr(scope, "keys"):
            raise TypeError("eval_env must be a dict of names here, such as {'f': f}.")
        of_fit = {name: options.pop(name) for name in _OF_FIT if name in options}
        data = _with_columns(frame, dict(zip(names, parts, strict=True)))
        made = model.from_formula(formula, data, eval_env={"np": np, "pd": pd, **scope}, **options)
        self.results_ = made.fit(**of_fit)
        self.feature_names_in_ = np.array([name for name, _ in frame.parts], dtype=object)
        self.n_features_in_ = len(frame.parts)
        self._response_names = names
        self._weight_columns = [options[a] for a in weights.ARGUMENTS if a in options]
        return self

    def predict(self, X: Data) -> Array:
        """The conditional mean of each row. `results_` has every other prediction.

        Parameters
        ----------
        X : DataFrame
            A row of a group that the fit did not see gets the average over groups.

        Returns
        -------
        numpy.ndarray
            NaN for a row that has a missing value.
        """
        check_is_fitted(self, "results_")
        _frame_of(X)
        return self.results_.predict(X).to_numpy(copy=True)

    def score(self, X: Data, y: Values, sample_weight: Values | None = None) -> float:
        """The mean log density of `y`, where other regressors have R². Higher is better.

        Parameters
        ----------
        X, y
            As in `fit`. Rows that have a missing value are left out, with a warning.
        sample_weight : array_like, optional
            By default the column of X that the model's weights name, if they name one.

        Returns
        -------
        float
        """
        check_is_fitted(self, "results_")
        frame = _frame_of(X)
        parts = _response_columns(y, len(frame.index))
        if len(parts) != len(self._response_names):
            raise ValueError(f"y must have {len(self._response_names)} columns, as at the fit.")
        data = _with_columns(frame, dict(zip(self._response_names, parts, strict=True)))
        scores = self.results_.log_score(data).to_numpy()
        weight = np.ones(len(scores))
        if sample_weight is not None:
            weight = np.asarray(sample_weight, dtype=float)
        elif self._weight_columns and isinstance(name := self._weight_columns[0], str):
            weight = columns.as_numbers(frame.column(name, "X"), name)
        if weight.shape != scores.shape or (weight < 0).any():
            raise ValueError("The weights must be one number for each row of X, and not negative.")
        is_missing = np.isnan(scores + weight) & (weight != 0)
        if is_missing.any():
            warn(
                f"{is_missing.sum()} of {len(scores)} rows have missing values, and are not "
                "scored. Scores compare only on the same rows, so drop those rows first.",
                DataWarning,
            )
        used = ~is_missing & (weight > 0)
        return float(np.average(scores[used], weights=weight[used])) if used.any() else np.nan


def _model_class(model: Any, has_groups: bool) -> Any:
    """Return the class that the option `model` is or names, or by default the one that suits."""
    if model is None:
        return LatentMixture if has_groups else GlobalMixture
    if isinstance(model, str) and model in _MODELS:
        return _MODELS[model]
    if isinstance(model, type) and issubclass(model, tuple(_MODELS.values())):
        return model
    raise ValueError(f"model must be one of {some(_MODELS)}, or that class, not {quoted(model)}.")


def _right_side(formula: str) -> str:
    """Return the formula without any leading ~, and refuse one that has a response."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text, such as 'x + z', not {quoted(formula)}.")
    terms = formula.strip().removeprefix("~")
    if (tilde := skeleton_of(terms).find("~")) >= 0:
        raise ValueError(
            f"formula={formula!r} must have only a right side here, since fit(X, y) is given the "
            f"response. Write {terms[tilde + 1 :].strip()!r}."
        )
    return terms.strip()


def _frame_of(X: Any) -> frames.Frame:
    """Return X as a table, and refuse an array, whose columns a formula could not name."""
    is_unnamed = isinstance(X, np.ndarray) and not X.dtype.names
    if is_unnamed or isinstance(X, list) or columns.library_of(X) == "scipy":
        raise TypeError(
            "X must be a DataFrame, since the formula names its columns. In a Pipeline, call "
            "set_output(transform='pandas')."
        )
    return frames.Frame(X, "X")


def _response_columns(y: Any, n_rows: int) -> list[pd.Series]:
    """Return each column of `y` by position, as scikit-learn matches it to the rows of X."""
    if hasattr(y, "columns"):
        parts = [values for _, values in frames.Frame(y, "y").parts]
    else:
        parts = list(np.asarray(y).T) if np.ndim(y) == 2 else [y]
    if y is None or any(np.shape(part) != (n_rows,) for part in parts):
        raise ValueError(f"y must have a value for each of the {n_rows} rows of X.")
    return [columns.normalise(part, "y") for part in parts]


def _free_names(count: int, taken: list[str]) -> list[str]:
    """Return names for so many columns of the response, none of which is `taken`."""
    names = ["y"] if count == 1 else [f"y{number}" for number in range(1, count + 1)]
    while set(names) & set(taken):
        names = [f"{name}_" for name in names]
    return names


def _with_columns(frame: frames.Frame, added: dict[str, pd.Series]) -> pd.DataFrame:
    """Return the table with the `added` columns, by position, in place of any of their names."""
    own = {
        name: values.array if isinstance(values, pd.Series) else frame.column(name, "X").array
        for name, values in frame.parts
    }
    if len(own) < len(frame.parts):
        raise ValueError("X has two columns of the same name. Rename or drop one.")
    return pd.DataFrame(own | {name: part.array for name, part in added.items()}, frame.index)
