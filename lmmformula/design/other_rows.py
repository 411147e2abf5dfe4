"""Find by trial what a factor reads beyond its own row, so that a user's function is found too.

Lags are evaluated before rows are dropped. Statistics are replaced by their values at the fit.
Whatever still differs on a subset of the rows is marked, and warned of on new data.
"""

import ast
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from lmmformula._arrays import Array
from lmmformula.design.engines import Coded, as_matrix, unwrap
from lmmformula.design.factors import Factor, Scope, names_in

SAMPLE = 600  # rows in a trial that needs only some; more than a design may have columns
# Calls that make or fill missing values on purpose, and so must see the rows that have them.
_TESTS = "isna|isnull|isnan|notna|notnull"
_ABOUT_MISSING = re.compile(f"{_TESTS}|where|mask|replace|fillna|combine_first|nan_to_num")


def _as_array(value: Any) -> Array:
    value = value.values if isinstance(value, Coded) else unwrap(value)
    return as_matrix(value) if isinstance(value, dict) else np.asarray(value)


def agree(first: Any, second: Any, rows: pd.DataFrame, least: float = 0.0) -> bool:
    """Whether two values computed from `rows` are the same, but for rounding."""
    if first is None or second is None:
        return False
    first, second = _as_array(first), _as_array(second)
    if first.shape != second.shape or ((missing := pd.isna(first)) != pd.isna(second)).any():
        return False
    first, second = first[~missing], second[~missing]
    if first.dtype.kind != "f" or second.dtype.kind != "f":
        return bool(np.all(first == second))
    noise = 1e-4 if (rows.dtypes == np.float32).any() else 1e-9
    spread = np.ptp(finite) if len(finite := second[np.isfinite(second)]) else 0.0
    return np.allclose(first, second, rtol=noise / 100, atol=noise * max(spread, least))


def _shape(value: Any) -> Any:
    """The shape of plain data. That of anything else, such as a groupby, equals no other."""
    if isinstance(value := unwrap(value), dict | list | tuple | set):
        return [_shape(part) for part in (value.values() if isinstance(value, dict) else value)]
    is_data = types.is_scalar(value) or hasattr(type(value), "shape")
    return np.shape(value) if is_data and value is not None else object()


class Trials:
    """Runs parts of one factor's code on chosen rows, without teaching its transforms."""

    def __init__(self, factor: Factor, table: pd.DataFrame, scope: Scope) -> None:
        self._factor, self._table, self._scope = factor, table, scope

    def _raw(self, node: ast.AST | str, rows: pd.DataFrame) -> Any:
        """The value as the code gives it, or None if it cannot be computed."""
        code = node if isinstance(node, str) else ast.unparse(node)
        scratch = replace(self._factor, states=[dict(state) for state in self._factor.states])
        try:
            return scratch.run(code, rows, self._scope)
        except ValueError:
            return None

    def _by_row(self, raw: Any, rows: pd.DataFrame) -> Any:
        """In the order of `rows`, if it has a value for each; None if it cannot be put so."""
        if not isinstance(raw, Coded) and getattr(raw, "shape", None) != (len(rows),):
            return unwrap(raw)
        try:
            return self._factor.by_row(raw, rows)
        except (ValueError, NotImplementedError):
            return None

    def value(self, node: ast.AST | str, rows: pd.DataFrame) -> Any:
        return self._by_row(self._raw(node, rows), rows)

    def width(self) -> int:
        """The number of columns, as far as a sample of the rows shows it."""
        rows = self._factor.inputs(self._table.iloc[:: len(self._table) // SAMPLE + 1]).dropna()
        value = self.value(self._factor.code, rows)
        several = isinstance(value, dict) or getattr(value, "ndim", 1) == 2
        return _as_array(value).shape[1] if several else 1

    def _is_opaque(self, node: ast.AST, rows: pd.DataFrame) -> bool:
        """Whether this step could read other rows. Operators and NumPy's ufuncs cannot."""
        if not isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
            return False
        if isinstance(node, ast.Call) and not names_in(name := ast.unparse(node.func)) & set(rows):
            if name in ("I", "C", "_operand", "_stateful"):
                return False
            function = self.value(name, pd.DataFrame())
            if isinstance(function, np.ufunc) and function.signature is None:
                return False
        return bool(names_in(ast.unparse(node)) & set(rows))

    def _outermost(self, node: ast.AST, rows: pd.DataFrame) -> Iterator[ast.AST]:
        if self._is_opaque(node, rows):
            yield node
        else:
            for child in ast.iter_child_nodes(node):
                yield from self._outermost(child, rows)

    def _reads_index(self, node: ast.AST, rows: pd.DataFrame) -> bool:
        # With two rows gone, labels differ from positions even in a default index.
        rows = rows.iloc[np.delete(np.arange(len(rows)), [len(rows) // 3, len(rows) // 2])]
        indexed = Trials(replace(self._factor, indexed=True), self._table, self._scope)
        if (labelled := indexed.value(node, rows)) is None:
            labelled = indexed.value(node, rows := rows.dropna())
        if labelled is None or (isinstance(labelled, pd.Series) and len(labelled) > len(rows)):
            return False
        return not agree(self.value(node, rows), labelled, rows)

    def _find_lags(self, node: ast.AST, rows: pd.DataFrame) -> ast.AST:
        """Inner parts first, each lag becoming a column, so that a step is judged on its own."""
        source = ast.unparse(node)
        node = _with_children(node, lambda child: self._find_lags(child, rows))
        called = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
        fills = _ABOUT_MISSING.fullmatch(called.rpartition(".")[2])
        if fills and called.endswith(".where") and not names_in(called) & set(rows):
            fills = re.search(rf"\b({_TESTS})\(", source)
        if not (fills or self._is_opaque(node, rows)):
            return node
        value = self._by_row(raw := self._raw(node, rows), rows)
        if not isinstance(value, pd.Series) or len(value) != len(rows):
            return node
        # A method of a lag may fill its missing values, so it joins the lag.
        if not (fills or called.startswith("_lag") or self._is_lag(node, rows, raw, value)):
            return node
        alias = f"_lag{len(self._factor.lagged)}"
        self._factor.lagged[alias], rows[alias] = source, value.set_axis(rows.index)
        return ast.Name(alias, ast.Load())

    def _is_lag(self, node: ast.AST, rows: pd.DataFrame, raw: Any, value: pd.Series) -> bool:
        """It sorts the rows, or depends on their order, or lacks a value for want of others."""
        index = rows.index if self._factor.indexed else value.index
        if isinstance(raw, pd.Series) and not raw.index.equals(index):
            return True
        order, code = np.random.default_rng(0).permutation(len(rows)), ast.unparse(node)
        if not agree(self.value(code, rows.iloc[order]), value.iloc[order], rows):
            return True
        if not value.hasnans:
            return False
        # Only complete rows can show it: in stats.zscore(x), say, one missing value spoils all.
        rows = rows.filter(names_in(code)).dropna()
        made = self.value(code, rows)
        lacks = isinstance(made, pd.Series) and made.hasnans
        return lacks and not self._holds(self._freeze(code, rows), rows, made)

    def _is_statistic(self, node: ast.AST, rows: pd.DataFrame) -> bool:
        """A statistic has as many values when every row is given twice."""
        for part in (rows[:SAMPLE], rows):
            if (value := self._raw(node, part)) is None:
                continue
            if types.is_scalar(value):
                return True
            if _shape(value) != _shape(self._raw(node, pd.concat([part, part]))):
                return False
        return value is not None

    def _freeze(self, code: str, rows: pd.DataFrame, ordered_only: bool = False) -> str:
        """`code` with each statistic replaced by its value on `rows`."""

        def visit(node: ast.AST) -> ast.AST:
            if not (self._is_opaque(node, rows) and self._is_statistic(node, rows)):
                return _with_children(node, visit)
            value = unwrap(self._raw(node, rows))
            if value is None or (isinstance(value, float | np.ndarray) and pd.isna([value]).all()):
                return node
            if _is_by_label(value, rows):
                return node
            if ordered_only and not names_in(ast.unparse(node)) & set(self._factor.lagged):
                backwards = self._raw(node, rows[::-1])
                if not types.is_scalar(value) or agree(backwards, value, rows, least=1.0):
                    return node
            self._factor.states.append({"value": value})
            return ast.parse(f"_kept({len(self._factor.states) - 1})", mode="eval").body

        def fits(code: str) -> bool:
            part = rows[: min(len(rows) // 2, SAMPLE)]
            return _as_array(self.value(code, part)).shape[:1] == (len(part),)

        # The number of rows is no statistic where it sets a length, as in np.arange(len(x)).
        frozen = ast.unparse(visit(ast.parse(code, mode="eval")))
        return frozen if frozen == code or fits(frozen) or not fits(code) else code

    def _forget_unused(self) -> None:
        factor = self._factor
        factor.lagged = {a: code for a, code in factor.lagged.items() if a in names_in(factor.code)}
        used = names_in("\n".join([factor.code, *factor.lagged.values()]))
        factor.columns = {a: name for a, name in factor.columns.items() if a in used}

    def before_dropping(self) -> None:
        """Set the lags apart. Statistics of them, and within them, are those of all the rows."""
        factor, rows = self._factor, self._factor.inputs(self._table).copy(deep=False)
        tree = ast.parse(factor.code, mode="eval")
        steps = self._outermost(tree, rows)
        factor.indexed = len(rows) > 2 and any(self._reads_index(step, rows) for step in steps)
        factor.code = self._freeze(ast.unparse(self._find_lags(tree, rows)), rows, True)
        self._forget_unused()
        factor.lagged = {alias: self._freeze(code, rows) for alias, code in factor.lagged.items()}
        rows = factor.with_lags(self._table, self._scope)
        if not all(self._holds(code, rows, rows[alias]) for alias, code in factor.lagged.items()):
            factor.digest = factor.digest_of(self._table)

    def after_dropping(self, keep: Array) -> Any:
        """Keep the other statistics, teach the transforms, check the rest, and give the value."""
        factor, rows = self._factor, self._factor.with_lags(self._table, self._scope)
        rows = rows if keep.all() else rows[keep]
        factor.code = self._freeze(factor.code, rows)
        self._forget_unused()
        value = factor.on(rows, self._scope)
        factor.pooled = not (factor.is_bare or self._holds(factor.code, rows, value))
        return value

    def _holds(self, code: str, rows: pd.DataFrame, value: Any) -> bool:
        """Whether subsets of `rows`, each taken as new data, get their part of `value`."""
        whole, size = _as_array(value), min(len(rows) // 2 + 1, SAMPLE)
        first = pd.Series(whole.reshape(len(whole), -1)[:, 0], copy=False)
        alone = {0, len(rows) - 1}.union(*map(_telling_rows, [first, *(rows[c] for c in rows)]))
        drawn = np.random.default_rng(0).choice(len(rows), size, replace=False)
        parts: list[Any] = [*([row] for row in alone), np.arange(size), drawn]
        return all(agree(self.value(code, rows.iloc[part]), whole[part], rows) for part in parts)


def _is_by_label(value: Any, rows: pd.DataFrame) -> bool:
    """As x.groupby(g).mean() is. Such a statistic, if kept, would lack a new label."""
    labels = set(value.keys()) if isinstance(value, pd.Series | dict) else None
    return bool(labels) and any(labels == set(rows[name].dropna()) for name in rows)


def _telling_rows(column: pd.Series) -> set[int]:
    """Where clipping, filling and cutting at a statistic show: extremes and missing values."""
    missing = column.isna().to_numpy()
    ends = column.dtype.kind in "biufmM" and not missing.all()
    return {int(missing.argmax()), *((column.argmin(), column.argmax()) if ends else ())}


def _with_children(node: ast.AST, visit: Callable[[ast.AST], ast.AST]) -> ast.AST:
    """`node`, each child replaced by `visit(child)`; for a method, that is its object."""
    for name, child in ast.iter_fields(node):
        if name == "func" and isinstance(child, ast.Attribute):
            _with_children(child, visit)
        elif isinstance(child, ast.AST):
            setattr(node, name, visit(child))
        elif isinstance(child, list):
            setattr(node, name, [item and visit(item) for item in child])
    return node
