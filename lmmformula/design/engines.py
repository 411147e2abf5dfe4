"""formulaic and patsy, used for what they do best: parsing, transforms and contrast coding.

Factors are evaluated in `factors`, so an engine sees no gaps, no odd types and no state.
"""

import re
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from lmmformula._arrays import Array

Terms = list[tuple[str, ...]]  # each term's factors; the intercept has none


class Coded(NamedTuple):
    """A categorical factor, with the arguments that the formula gave to C()."""

    values: pd.Series
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = {}  # noqa: RUF012


class Matrix(NamedTuple):
    values: Array
    names: list[str]
    terms: Terms  # of each column


class Formulaic:
    transforms = {k: v for k, v in TRANSFORMS.items() if k != "hashed"}  # noqa: RUF012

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
        formula: Any = formulaic.Formula(list(own), _ordering="none")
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
    marks = ("__is_stateful_transform__", "__patsy_stateful_transform__")
    return function is not TRANSFORMS["lag"] and any(hasattr(function, mark) for mark in marks)


def call_stateful(function: Any, state: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
    """Apply a stateful transform, first filling `state` from these rows if it is empty."""
    if not hasattr(function, "__patsy_stateful_transform__"):
        return function(*args, _state=state, **kwargs)
    transform = function.__patsy_stateful_transform__()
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
    return getattr(value, "__wrapped__", value)


def constraints(text: Any, names: list[str]) -> tuple[Array, Array]:
    """R and q of R b = q. Always by patsy, since formulaic misreads ``a = b = c``."""
    if isinstance(text, list | tuple) and text and all(isinstance(part, str) for part in text):
        text = ", ".join(text)
    if isinstance(text, str):
        # patsy takes the first name that fits, so that comp1.x would hide comp1.x2.
        known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        alias = {name: f"p{at}_" for at, name in enumerate(names)}
        text = re.sub(rf"(?<![\w.])(?:{known})(?![\w.])", lambda m: alias[m.group()], text)
        names = list(alias.values())
        for word in re.findall(r"(?<![\w.])[^\W\d][\w.]*", text):
            if word not in names:
                raise KeyError(word)
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(text)
    except patsy.PatsyError as error:
        raise ValueError(f"The constraint could not be read: {error.message}.") from None
    return parsed.coefs, parsed.constants[:, 0]
