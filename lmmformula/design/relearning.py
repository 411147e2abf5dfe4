"""A fit's recipe, learnt afresh from some of its rows, and the rows that it then cannot code."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula.design.compiler import Compiler
from lmmformula.design.engines import ENGINES
from lmmformula.design.factors import Factor, Scope
from lmmformula.design.frames import Frame
from lmmformula.design.other_rows import Trials
from lmmformula.design.recipe import Recipe

_MOST_TRIALS = 2000  # of one factor. Past these it refuses too many rows to leave them out


def untaught(recipe: Recipe, table: pd.DataFrame, rows: Array) -> tuple[Recipe, pd.DataFrame]:
    """Return `recipe` as it was before `build.learn` taught it, and a table to teach it from.

    That is `table` with a column for each lag, so that any of its rows can be taken without their
    neighbours. A statistic inside a lag, as in ``x.fillna(x.mean())``, is that of the mask `rows`.
    """
    compiler = Compiler(Frame(table), recipe.context, ENGINES[recipe.engine].transforms)
    factors = {}
    lags: dict[str, pd.Series] = {}
    for name, taught in recipe.factors.items():
        if taught.is_bare:
            factors[name] = Factor(name=name, code=taught.code, columns=dict(taught.columns))
            continue
        factor = compiler.compile(name, bare=False)
        Trials(factor, table[rows], recipe.scope).before_dropping()
        values = factor.with_lags(table, recipe.scope)
        columns = dict(factor.columns)
        for alias in factor.lagged:
            columns[alias] = f"<lag{len(lags)}>"
            lags[columns[alias]] = values[alias]
        factors[name] = replace(factor, columns=columns, lagged={}, digest=None)
    blank = replace(
        recipe,
        factors=factors,
        kinds={},
        types={},
        names={},
        column_terms={},
        component_names=[],
        levels=None,
    )
    return blank, table.assign(**{name: lag.array for name, lag in lags.items()})


def refused_rows(recipe: Recipe, table: pd.DataFrame) -> tuple[Array, str]:
    """Return a mask of the rows for which a learnt factor has no value, and the first reason.

    A spline, for one, has none outside the range that it learnt.
    """
    is_refused = np.zeros(len(table), bool)
    reasons = []
    for factor in recipe.factors.values():
        is_interval_end = recipe.interval and factor.name in recipe.response  # it may be missing
        if not (factor.pooled or is_interval_end):
            positions, reason = _refused_by(factor, table, recipe.scope)
            is_refused[positions] = True
            reasons += [reason] if reason else []
    return is_refused, reasons[0] if reasons else ""


def _refused_by(factor: Factor, table: pd.DataFrame, scope: Scope) -> tuple[list[int], str]:
    """Return the positions of the rows on which `factor` raises an error, and one such message.

    They are found by halving each set of rows that fails.
    """
    refused = []
    reason = ""
    suspects = [np.arange(len(table))]
    for _ in range(_MOST_TRIALS):
        rows = suspects.pop()
        part = table.iloc[rows]
        try:
            factor.checked(factor.on(factor.inputs(part), scope), part.index)
        except ValueError as error:
            reason = str(error)
            if len(rows) == 1:
                refused.append(int(rows[0]))
            else:
                suspects += np.array_split(rows, 2)
        if not suspects:
            return refused, reason
    raise ValueError(reason)
