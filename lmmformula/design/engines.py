"""formulaic and patsy, used for what they do best: parsing, transforms and contrast coding.

Factors are evaluated in `factors`, so an engine sees no missing values, odd types or state.
"""

from collections import ChainMap
from collections.abc import Mapping
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from scipy.special import exp10

from lmmformula._arrays import Array

Terms = list[tuple[str, ...]]  # each term's factors; the intercept has none

# All that we use of the engines' private names. A test fails, by name, if one of them moves.
FORMULAIC_PRIVATE = {
    "stateful": "__is_stateful_transform__",  # marks a transform that learns
    "state": "_state",  # its keyword for what it learnt
    "ordering": "_ordering",  # Formula's keyword
    "wrapped": "__wrapped__",  # the value inside a FactorValues
}
PATSY_PRIVATE = {
    "stateful": "__patsy_stateful_transform__",  # the class whose attributes hold what it learnt
    "namespaces": "_dicts",  # of an EvalEnvironment's namespace
}


class Coded(NamedTuple):
    """A categorical factor, with the arguments that the formula gave to C()."""

    values: pd.Series
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = {}  # noqa: RUF012

    def of(self, codes: Array, levels: pd.Index) -> "Coded":
        """The same contrasts, for these positions in `levels`."""
        options = {key: option for key, option in self.kwargs.items() if key != "levels"}
        values = pd.Series(pd.Categorical.from_codes(codes, levels))
        return Coded(values=values, args=self.args, kwargs=options)


class Matrix(NamedTuple):
    values: Array
    names: list[str]
    terms: Terms  # of each column

    def take(self, columns: list[int]) -> "Matrix":
        names, terms = [self.names[j] for j in columns], [self.terms[j] for j in columns]
        return Matrix(values=self.values[:, columns], names=names, terms=terms)


class Formulaic:
    transforms = {k: v for k, v in TRANSFORMS.items() if k != "hashed"}  # noqa: RUF012
    # formulaic's exp10 is x**10. It stays in scope for the saved results that were fitted with it.
    transforms["_exp10"] = exp10

    def parse(self, text: str) -> tuple[Terms, set[str]]:
        """The terms of a right-hand side, and those of its factors that are bare names."""
        parsed: Any = formulaic.Formula(text)
        factors = [f for term in parsed for f in term.factors]
        for factor in factors:
            if factor.eval_method.value == "literal" and factor.expr != "1":
                raise FormulaicError(f"{factor.expr} is a constant; write arithmetic inside I()")
        terms = [
            tuple(f.expr for f in term.factors if f.eval_method.value != "literal")
            for term in parsed
        ]
        return terms, {f.expr for f in factors if f.eval_method.value == "lookup"}

    def encode(self, terms: Terms, values: dict[str, Any], n_rows: int) -> Matrix:
        own = {
            Term(
                [Factor(f, eval_method="lookup") for f in term]
                or [Factor("1", eval_method="literal")]
            ): term
            for term in sorted(terms, key=len)
        }
        context = {
            name: self.transforms["C"](v.values, *v.args, **v.kwargs) if isinstance(v, Coded) else v
            for name, v in values.items()
        }
        as_given: dict[str, Any] = {FORMULAIC_PRIVATE["ordering"]: "none"}
        formula: Any = formulaic.Formula(list(own), **as_given)
        matrix = formula.get_model_matrix(
            pd.DataFrame(index=pd.RangeIndex(n_rows)),
            context=context,
            na_action="ignore",
            output="numpy",
        )
        spec = matrix.model_spec
        columns = [own[term] for term, indices in spec.term_indices.items() for _ in indices]
        return Matrix(np.asarray(matrix, dtype=float), list(spec.column_names), columns)


class Patsy:
    transforms = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}  # noqa: RUF012
    transforms["np"] = np

    def parse(self, text: str) -> tuple[Terms, set[str]]:
        terms = patsy.ModelDesc.from_formula(text).rhs_termlist
        return [tuple(factor.code for factor in term.factors) for term in terms], set()

    def encode(self, terms: Terms, values: dict[str, Any], n_rows: int) -> Matrix:
        if not any(terms):
            return Matrix(np.ones((n_rows, 1)), ["Intercept"], terms)
        own = {patsy.Term([patsy.LookupFactor(f) for f in term]): term for term in terms}
        data = {
            name: patsy.builtins.C(v.values, *v.args, **v.kwargs) if isinstance(v, Coded) else v
            for name, v in values.items()
        }
        matrix = patsy.dmatrix(patsy.ModelDesc([], list(own)), data, NA_action="raise")
        info = matrix.design_info
        columns = [
            own[term] for term, s in info.term_slices.items() for _ in range(s.start, s.stop)
        ]
        return Matrix(np.asarray(matrix, dtype=float), list(info.column_names), columns)


ENGINES: dict[str, Formulaic | Patsy] = {"formulaic": Formulaic(), "patsy": Patsy()}
ENGINE_ERRORS = (FormulaicError, patsy.PatsyError, SyntaxError)


def is_stateful(function: Any) -> bool:
    """Whether this transform learns from the data, as scale and bs do."""
    marks = (FORMULAIC_PRIVATE["stateful"], PATSY_PRIVATE["stateful"])
    return function is not TRANSFORMS["lag"] and any(hasattr(function, mark) for mark in marks)


def is_basis(function: Any) -> bool:
    """Whether this transform's second argument, df, degree or knots set its number of columns."""
    names = ("bs", "cc", "cr", "cs", "poly")
    return any(function is e.transforms.get(name) for e in ENGINES.values() for name in names)


def call_stateful(function: Any, state: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
    """Apply a stateful transform, first filling `state` from these rows if it is empty."""
    if not hasattr(function, PATSY_PRIVATE["stateful"]):
        return function(*args, **kwargs, **{FORMULAIC_PRIVATE["state"]: state})
    transform = getattr(function, PATSY_PRIVATE["stateful"])()
    if not state:
        transform.memorize_chunk(*args, **kwargs)
        transform.memorize_finish()
        for key, value in vars(transform).items():
            long = getattr(value, "dtype", None) == np.longdouble
            state[key] = value.astype(float) if long else value
    vars(transform).update(state)
    return transform.transform(*args, **kwargs)


def unwrap(value: Any) -> Any:
    """The plain value inside formulaic's proxy."""
    return getattr(value, FORMULAIC_PRIVATE["wrapped"], value)


def as_matrix(value: Any) -> Array:
    """A numerical factor as rows x columns."""
    value = unwrap(value)
    if isinstance(value, dict):
        value = np.column_stack([value[key] for key in column_keys(value)])
    return np.asarray(value, dtype=float).reshape(len(value), -1)


def column_keys(value: Mapping[Any, Any]) -> list[Any]:
    return [key for key in value if not str(key).startswith("__")]


def names_of(environment: Any) -> Mapping[str, Any]:
    """The names in a mapping, or in patsy's EvalEnvironment."""
    namespace = getattr(environment, "namespace", environment)
    return ChainMap(*getattr(namespace, PATSY_PRIVATE["namespaces"], [namespace]))


def constraints(text: Any, names: list[str]) -> tuple[Array, Array]:
    """R and q of R b = q. Always by patsy, since formulaic misreads ``a = b = c``."""
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(text)
    except patsy.PatsyError as error:
        raise ValueError(f"The constraint could not be read: {error.message}.") from None
    return parsed.coefs, parsed.constants[:, 0]
