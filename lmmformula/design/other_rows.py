"""The calls in a factor that read other rows than their own: lags, and statistics."""

import ast
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmmformula.design.engines import unwrap
from lmmformula.design.factors import Factor, agree

# Methods that make or fill gaps on purpose, and so must see the rows that have them.
_ABOUT_GAPS = {"where", "mask", "replace", "fillna", "isna", "isnull", "notna", "notnull"}


class _Rewriter(ast.NodeTransformer):
    def __init__(self, factor: Factor, table: pd.DataFrame, scope: Mapping[str, Any]) -> None:
        self._factor, self._scope = factor, scope
        self._table = table[list(dict.fromkeys(factor.columns.values()))].reset_index(drop=True)

    def rewrite(self, code: str) -> str:
        return ast.unparse(self.visit(ast.parse(code, mode="eval")))

    def _try(self, node: ast.Call, table: pd.DataFrame) -> Any:
        """The value of a call, or None if it has none on its own."""
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        if names & {"C", "_stateful"} or not names & set(self._factor.columns):
            return None
        try:
            return unwrap(self._factor.run(ast.unparse(node), table, self._scope))
        except ValueError:
            return None


class Freezer(_Rewriter):
    """Replaces each statistic, such as x.mean(), by its value, so that new rows get the fit's."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        value = self._try(node, self._table)
        if isinstance(value, numbers.Real) and np.isfinite(float(value)):
            return ast.parse(repr(np.asarray(value).item()), mode="eval").body
        return self.generic_visit(node)


class LagFinder(_Rewriter):
    """Moves the calls that depend on the order of the rows, such as shift, into `lagged`.

    They are found by trial, on the rows reversed, so a user's own function is found too.
    """

    def visit_Call(self, node: ast.Call) -> ast.AST:
        lagged, known = self._factor.lagged, len(self._factor.lagged)
        self.generic_visit(node)
        if known < len(lagged):
            # A method of a lag may fill its gaps, as in x.shift().fillna(0), so it joins the lag.
            if not isinstance(node.func, ast.Attribute):
                return node
            if ast.unparse(node.func.value) not in lagged:
                return node
            node.func.value = ast.parse(lagged.pop(ast.unparse(node.func.value)), mode="eval").body
        elif not self._needs_all_rows(node):
            return node
        alias = f"_lag{node.col_offset}_{node.end_col_offset}"
        lagged[alias] = Freezer(self._factor, self._table, self._scope).rewrite(ast.unparse(node))
        return ast.Name(alias, ast.Load())

    def _needs_all_rows(self, node: ast.Call) -> bool:
        value = self._try(node, self._table)
        if not isinstance(value, pd.Series | np.ndarray) or value.shape != (len(self._table),):
            return False
        if isinstance(node.func, ast.Attribute) and node.func.attr in _ABOUT_GAPS:
            return isinstance(value, pd.Series)
        backwards = self._try(node, self._table[::-1].reset_index(drop=True))
        return not agree(lambda: backwards, pd.Series(value), slice(None, None, -1))
