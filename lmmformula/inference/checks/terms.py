"""The columns that residuals are set against, each with the change that would put it in a model."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.factors import Factor
from lmmformula.design.recipe import term_name
from lmmformula.design.syntax import spelt_in_call
from lmmformula.records import changes
from lmmformula.records.changes import Change
from lmmformula.records.specification import Specification

_MOST_COLUMNS = 40  # of the design, that are checked one by one
_FAR_ORIGIN = 10.0  # standard deviations from 0, beyond which a column's powers are near collinear
_CONSTANTS = "Intercept", "const"


class Term(NamedTuple):
    """A column that the model's mean lacks."""

    variable: str  # what it is made from
    values: Array  # at the rows checked
    change: Change | None  # None if no argument can add it, as in a model made from arrays


def regressors(spec: Specification, at: Array) -> list[tuple[str, Array]]:
    """Return the term and the values, at the rows `at`, of up to 40 varying columns of the design.

    Terms of one column come first, and then the columns of factors and splines.
    """
    terms = spec.recipe.column_terms["own"] + spec.recipe.column_terms["common"]
    x = spec.require_data("check").x
    order = sorted(range(len(terms)), key=lambda j: terms.count(terms[j]))[:_MOST_COLUMNS]
    return [(terms[j], values) for j in order if np.ptp(values := x[at, j])]


def single_regressors(spec: Specification, at: Array) -> dict[str, Array]:
    """Return the values at the rows `at` of those `regressors` whose term has only one column."""
    terms = spec.recipe.column_terms["own"] + spec.recipe.column_terms["common"]
    return {term: values for term, values in regressors(spec, at) if terms.count(term) == 1}


def _code_of(spec: Specification, factor: Factor) -> str:
    """Return a numeric factor as the operand of a power or a log must be written in a formula."""
    if factor.is_bare:
        return spelt_in_call(next(iter(factor.columns.values())), spec.recipe.engine)
    is_call = factor.name.partition("(")[0].replace(".", "_").isidentifier()
    return factor.name if is_call and factor.name.endswith(")") else f"({factor.name})"


def _curves(values: Array, whole: Array, code: str) -> Iterator[tuple[Array, tuple[str, ...]]]:
    """Yield a column's log, square and cube at the rows checked, each with its formula's terms.

    `values` are those rows, `whole` is the column in all the fit's rows, and `code` its text in a
    formula. The cube is orthogonal to the lower powers, and its terms include the square.
    """
    n_values = len(np.unique(values))
    if n_values < 3:
        return
    is_far = abs(whole.mean()) > _FAR_ORIGIN * whole.std()
    if whole.min() >= 0 and not is_far and "log" not in code.partition("(")[0]:
        if whole.min() > 0:
            yield np.log(values), (f"np.log({code})",)
        else:
            yield np.log1p(values), (f"np.log1p({code})",)
    if is_far:
        digits = -int(np.floor(np.log10(whole.std())))
        centre = round(float(whole.mean()), digits)
        code = f"({code} {'-' if centre > 0 else '+'} {abs(centre):.15g})"
    standard = (values - values.mean()) / values.std()
    yield standard**2, (f"I({code} ** 2)",)
    if n_values > 3:
        lower = np.vander(standard, 3)
        cube = standard**3
        cube -= lower @ np.linalg.lstsq(lower, cube, rcond=None)[0]
        yield cube, (f"I({code} ** 2)", f"I({code} ** 3)")


def curves(spec: Specification, at: Array) -> Iterator[Term]:
    """Yield curves in each numeric regressor, at the rows `at`.

    A transform of a column that is a regressor itself is a curve already, and gets none.
    """
    recipe = spec.recipe
    x = spec.require_data("check").x
    terms = recipe.column_terms["own"] + recipe.column_terms["common"]
    plain = {
        name for f in recipe.factors_of("own", "common") if f.is_bare for name in f.columns.values()
    }
    for term, values in single_regressors(spec, at).items():
        whole = x[:, terms.index(term)]
        if not recipe.formulas:
            yield from (Term(term, curve, None) for curve, _ in _curves(values, whole, "x"))
            continue
        factor = recipe.factors.get(term)
        if factor is None or (not factor.is_bare and set(factor.columns.values()) <= plain):
            continue
        for curve, texts in _curves(values, whole, _code_of(spec, factor)):
            is_shared = term in recipe.column_terms["common"]
            change = Change(new_shared=texts) if is_shared else Change(new_own=texts)
            yield Term(term, curve, None if factor.reads_other_rows else change)


def _in_the_mean(name: str, whole: Array, at: Array, text: str, code: str) -> Iterator[Term]:
    """Yield a covariate as it is and, if it is positive, as a log, for a term that all share.

    `whole` is its value in each of the fit's rows, and `at` the rows checked. `text` writes it as
    a term, and `code` inside a call; with an empty `code` there is no log.
    """
    yield Term(name, whole[at], Change(new_shared=(text,)) if text else None)
    if code and whole.min() > 0 and whole.mean() < _FAR_ORIGIN * whole.std():
        yield Term(name, np.log(whole[at]), Change(new_shared=(f"np.log({code})",)))


def mixing_covariates(spec: Specification, at: Array) -> Iterator[Term]:
    """Yield the covariates of the mixing weights, at the rows `at`, as terms of the mean."""
    recipe = spec.recipe
    design = spec.require_data("check")
    in_mean = {term_name(term) for term in recipe.terms["own"] + recipe.terms["common"]}
    for j, term in enumerate(recipe.column_terms["mixing"][:_MOST_COLUMNS]):
        if term not in (*_CONSTANTS, *in_mean):
            whole = design.w[:, j] if design.codes is None else design.w[design.codes, j]
            factor = recipe.factors.get(term)
            is_number = recipe.formulas and factor and factor.is_bare and factor.levels is None
            text = changes.written(recipe, term) if recipe.formulas else ""
            code = _code_of(spec, factor) if factor and is_number else ""
            yield from _in_the_mean(term, whole, at, text, code)


def other_covariates(
    spec: Specification, at: Array, columns: Mapping[str, Array]
) -> Iterator[Term]:
    """Yield these numeric `columns`, which the model does not use, as terms at the rows `at`."""
    for name, whole in columns.items():
        code = spelt_in_call(name, spec.recipe.engine) if spec.recipe.formulas else ""
        yield from _in_the_mean(name, whole, at, code, code)


def group_means(spec: Specification, at: Array) -> Iterator[Term]:
    """Yield the mean of each regressor over all of a group's rows, at the rows `at` (Mundlak)."""
    design = spec.require_data("check")
    if design.codes is None:
        return
    terms = spec.recipe.column_terms["own"] + spec.recipe.column_terms["common"]
    totals = np.bincount(design.codes, design.weights)
    for term in single_regressors(spec, at):
        whole = design.x[:, terms.index(term)]
        sums = np.bincount(design.codes, whole * (1 if design.weights is None else design.weights))
        yield Term(term, (sums / totals)[design.codes[at]], None)


def trend(spec: Specification, at: Array) -> Iterator[Term]:
    """Yield the time of the rows `at`, if the rows have periods."""
    if spec.periods is not None:
        name, codes, values = spec.periods
        time = (codes if values is None else values)[at]
        yield Term(name, 1.0 * time, Change(periods=True) if changes.takes_periods(spec) else None)
