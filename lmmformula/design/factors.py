"""Evaluate one factor of a formula, such as ``np.log(x)``, at the fit and on new rows."""

import ast
import builtins
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import some, suggest, warn
from lmmformula.design import frames
from lmmformula.design.engines import Coded, call_stateful, is_stateful, unwrap
from lmmformula.exceptions import DataWarning

_BACKTICKS = re.compile(r"('[^']*'|\"[^\"]*\")|`([^`]*)`")
_MAKES_GAPS = {"where", "mask", "replace"}  # methods whose NaN is meant as a gap


def _operand(value: Any, widen: bool) -> Any:
    """Bools count as 0 and 1 in arithmetic, and products of integers do not overflow."""
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    return value.astype(float) if kind == "b" or (widen and kind in ("i", "u")) else value


def _categorical(data: Any, *args: Any, **kwargs: Any) -> Coded:
    return Coded(data, args, kwargs)


@dataclass
class Factor:
    """A factor's code, in which columns go by aliases, and what the fit taught it."""

    name: str
    code: str
    columns: dict[str, str]  # alias -> column
    lagged: dict[str, str] = field(default_factory=dict)  # alias -> code that reads other rows
    states: list[dict[str, Any]] = field(default_factory=list)
    levels: pd.Index | None = None
    pooled: bool = False  # it uses a statistic of all rows, such as x.mean(), that is not kept

    @classmethod
    def lookup(cls, name: str) -> "Factor":
        return cls(name, "_0", {"_0": name})

    @property
    def needs(self) -> list[str]:
        """The columns in which a gap is a gap in this factor's own row."""
        used = {node.id for node in ast.walk(ast.parse(self.code)) if isinstance(node, ast.Name)}
        return [column for alias, column in self.columns.items() if alias in used]

    def _run(
        self,
        code: str,
        table: pd.DataFrame,
        scope: Mapping[str, Any],
        strict: bool = False,
        **more: Any,
    ) -> Any:
        def stateful(at: int, function: Any, *args: Any, **kwargs: Any) -> Any:
            return call_stateful(function, self.states[at], *args, **kwargs)

        columns = {alias: frames.without_nulls(table[c]) for alias, c in self.columns.items()}
        helpers = {"_operand": _operand, "_stateful": stateful, "C": _categorical}
        try:
            with np.errstate(all="ignore", invalid="raise" if strict else "ignore"):
                return eval(code, {**scope, **helpers, **columns, **more})
        except FloatingPointError as error:
            raise ValueError(
                f"{self.name!r} is infinite or NaN in some rows ({error}). {self._cure}"
            ) from None
        except Exception as error:
            for column in self.columns.values():
                frames.refuse_numbers_as_text(table[column], column)
            raise ValueError(
                f"{self.name!r} could not be evaluated. {type(error).__name__}: {error}"
            ) from error

    def lags(self, table: pd.DataFrame, scope: Mapping[str, Any]) -> dict[str, pd.Series]:
        """The parts that read other rows, evaluated before any row is dropped.

        Their NaNs count as gaps, so one that comes from outside a function's domain is refused.
        """
        parts = {alias: self._run(code, table, scope, True) for alias, code in self.lagged.items()}
        return {
            a: frames.aligned(unwrap(part), table.index, self.name) for a, part in parts.items()
        }

    def gaps(self, table: pd.DataFrame, scope: Mapping[str, Any]) -> dict[str, Array]:
        """Where this factor has no value, by the name of the cause."""
        gaps = {column: table[column].isna().to_numpy() for column in self.needs}
        if self.lagged:
            lags = self.lags(table, scope).values()
            gaps[self.name] = np.any([part.isna() for part in lags], axis=0)
        return gaps

    def evaluate(self, table: pd.DataFrame, keep: Array, scope: Mapping[str, Any]) -> Any:
        """The value on the rows `keep`: a Series, a `Coded`, or a transform's several columns."""
        lags = {a: part[keep].reset_index(drop=True) for a, part in self.lags(table, scope).items()}
        rows = _rows(table[list(dict.fromkeys(self.columns.values()))], keep)
        value = self._run(self.code, rows, scope, False, **lags)
        if isinstance(value, Coded):
            return value._replace(
                values=frames.aligned(unwrap(value.values), rows.index, self.name)
            )
        if isinstance(unwrap(value), dict) or np.ndim(unwrap(value)) == 2:
            return value
        return frames.without_nulls(frames.aligned(unwrap(value), rows.index, repr(self.name)))

    def learn(self, table: pd.DataFrame, keep: Array, scope: Mapping[str, Any]) -> None:
        """Fix the transforms' states and the levels from the rows of the fit."""
        value = self.evaluate(table, keep, scope)
        if isinstance(value, pd.Series) and value.dtype.kind not in "biuf":
            frames.refuse_numbers_as_text(value, self.name)
            if value.dtype.kind in "mM":
                raise ValueError(
                    f"{self.name!r} holds {frames.kind_of(value)}. Convert it to a number, such as "
                    f"years since a start, or write C({self.name}) for one dummy a value."
                )
            value = Coded(value)
        if isinstance(value, Coded):
            levels = self.levels = frames.levels_of(value.values)
            if (wanted := value.kwargs.get("levels")) is not None:
                self.levels = pd.Index([level for level in wanted if level in set(levels)])
            frames.warn_of_near_labels(levels, self.name)
        if self.code not in self.columns and not self.lagged and keep.sum() > 3:
            half = keep & (np.cumsum(keep) <= keep.sum() // 2)
            self.pooled = not _agree(
                lambda: self.evaluate(table, half, scope), value, slice(half.sum())
            )

    def checked(self, value: Any, labels: pd.Index) -> Any:
        """`value` in the form that the engines take, once it is finite or of a known level."""
        if self.levels is None:
            if isinstance(value, pd.Series):
                value = frames.as_numbers(value, self.name)
            self._refuse_rows((~np.isfinite(as_matrix(value))).sum(axis=1) > 0, labels)
            return value
        value = value if isinstance(value, Coded) else Coded(value)
        self._refuse_rows(value.values.isna().to_numpy(), labels)
        codes = frames.codes_in(self.levels, value.values)
        if (codes < 0).any():
            unseen = value.values[codes < 0].unique()
            raise ValueError(
                f"{self.name!r} has levels that the fit did not see ({some(unseen)}); it knows "
                f"{some(self.levels, 8)}.{suggest(unseen[0], self.levels)} Recode or drop those "
                "rows."
            )
        options = {key: option for key, option in value.kwargs.items() if key != "levels"}
        return Coded(pd.Series(pd.Categorical.from_codes(codes, self.levels)), value.args, options)

    @property
    def _cure(self) -> str:
        if self.code in self.columns:
            return "Correct those values, or set them to NaN to have the rows dropped."
        return (
            f"Check the range of {some(self.columns.values())}: drop those rows, or use a "
            "transform that is defined there, such as np.log1p for a column with zeros."
        )

    def _refuse_rows(self, bad: Array, labels: pd.Index) -> None:
        if bad.any():
            raise ValueError(
                f"{self.name!r} is infinite or NaN in {bad.sum()} of {len(bad)} rows "
                f"(index {some(labels[bad][:5])}). {self._cure}"
            )

    def warn_if_pooled(self) -> None:
        if self.pooled:
            warn(
                f"{self.name!r} depends on the other rows, and is computed afresh from the new "
                "data, not as at the fit. Use center() or scale(), or make the column beforehand.",
                DataWarning,
            )


def _rows(table: pd.DataFrame, keep: Array) -> pd.DataFrame:
    return table if keep.all() else table[keep].reset_index(drop=True)


def as_matrix(value: Any) -> Array:
    """A numerical factor as rows x columns."""
    value = unwrap(value)
    if isinstance(value, dict):
        value = np.column_stack([v for k, v in value.items() if not str(k).startswith("__")])
    return np.asarray(value, dtype=float).reshape(len(value), -1)


def _agree(compute: Callable[[], Any], reference: Any, rows: Any) -> bool:
    """Whether `compute()` gives these rows of `reference`."""
    try:
        first, second = (v.values if isinstance(v, Coded) else v for v in (compute(), reference))
        if isinstance(second, pd.Series) and second.dtype.kind not in "biuf":
            return bool(
                (np.asarray(first).astype(str) == np.asarray(second).astype(str)[rows]).all()
            )
        first, second = as_matrix(first), as_matrix(second)[rows]
    except (ValueError, TypeError):
        return False
    noise = 1e-9 * np.abs(second[np.isfinite(second)]).max(initial=0.0)
    return first.shape == second.shape and np.allclose(first, second, 0, noise, equal_nan=True)


class Compiler(ast.NodeTransformer):
    """Turns factors' text into `Factor`s, and collects the columns and objects that they use."""

    def __init__(
        self, frame: pd.DataFrame, caller: Mapping[str, Any], transforms: Mapping[str, Any]
    ):
        self._frame, self._caller, self._transforms = frame, caller, transforms
        # Python normalises identifiers, so that ｍ２ in a formula arrives as m2.
        self._names = {unicodedata.normalize("NFKC", n): n for n in frames.names_in(frame)}
        self._names |= {name: name for name in frames.names_in(frame)}
        self.columns: dict[str, pd.Series] = {}
        self.context: dict[str, Any] = {}
        self._factor = Factor("", "", {})

    def compile(self, name: str, bare: bool) -> Factor:
        self._factor = factor = Factor(name, "", {})
        text = _BACKTICKS.sub(lambda m: m.group(1) or f"Q({m.group(2)!r})", name)
        if bare or name in self._names:
            text = f"Q({name!r})"
        factor.code = ast.unparse(self.visit(ast.parse(text.strip(), mode="eval")))
        if not factor.columns:
            raise ValueError(f"{name!r} in the formula uses no column of the data.")
        return factor

    def _column(self, name: str) -> ast.Name:
        name = self._names.get(name, name)
        if name not in self.columns:
            outside = name not in self._names and np.ndim(self._caller.get(name, 0)) == 1
            self.columns[name] = (
                frames.aligned(self._caller[name], self._frame.index, repr(name))
                if outside
                else frames.column(self._frame, name)
            )
        aliases = self._factor.columns
        alias = next((a for a, column in aliases.items() if column == name), f"_{len(aliases)}")
        aliases[alias] = name
        return ast.Name(alias, ast.Load())

    def _object(self, node: ast.Name) -> Any:
        """What a name that is not a column stands for. The caller's own functions come first."""
        name, found = node.id, self._caller.get(node.id)
        shadows = name in self._transforms and (name in "CIQ" or not callable(found))
        if name in self._caller and not shadows:
            if isinstance(found, pd.DataFrame):
                raise ValueError(
                    f"{self._factor.name!r} reads the frame {name!r} directly. Put the column in "
                    "data, and write its name alone."
                )
            self.context[name] = found
            return found
        if name in self._transforms or hasattr(builtins, name):
            return self._transforms.get(name)
        choices = [*self._names, *self._transforms]
        raise ValueError(
            f"{name!r} in the formula is neither a column of data nor a name where from_formula "
            f"was called.{suggest(name, choices)}"
        )

    def visit_Name(self, node: ast.Name) -> ast.AST:
        found = self._caller.get(node.id)
        is_vector = isinstance(found, pd.Series | np.ndarray | list) and np.ndim(found) == 1
        if node.id in self._names or (is_vector and len(found) == len(self._frame)):  # type: ignore[arg-type]
            return self._column(node.id)
        if isinstance(found, pd.Series) and self._frame.index.isin(found.index).all():
            return self._column(node.id)
        self._object(node)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        return self._column(dotted) if dotted in self._names else self.generic_visit(node)

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        raise ValueError(f"{self._factor.name!r}: define the function beforehand, with a name.")

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise ValueError(f"{self._factor.name!r}: a power is written with **, as in I(x**2).")
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub | ast.Mult | ast.Pow | ast.Div):
            widen = ast.Constant(isinstance(node.op, ast.Mult | ast.Pow))
            node.left, node.right = (
                ast.Call(ast.Name("_operand"), [side, widen], [])
                for side in (node.left, node.right)
            )
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if ast.unparse(function) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if isinstance(function, ast.Name):
            found = self._object(function)
        else:
            node.func, found = self.visit(function), self._in_module(function)
        if not is_stateful(found):
            return node
        self._factor.states.append({})
        at = ast.Constant(len(self._factor.states) - 1)
        return ast.Call(ast.Name("_stateful"), [at, function, *node.args], node.keywords)

    def _in_module(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Attribute):
            return getattr(self._in_module(node.value), node.attr, None)
        return self.context.get(node.id) if isinstance(node, ast.Name) else None


class LagFinder(ast.NodeTransformer):
    """Moves the calls that depend on the order of the rows, such as shift, into `lagged`.

    They are found by trial, on the rows reversed, so a user's own function is found too.
    """

    def __init__(self, factor: Factor, table: pd.DataFrame, scope: Mapping[str, Any]) -> None:
        self._factor, self._scope = factor, scope
        self._table = table[list(dict.fromkeys(factor.columns.values()))]

    def run(self) -> None:
        self._factor.code = ast.unparse(self.visit(ast.parse(self._factor.code, mode="eval")))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        known = len(self._factor.lagged)
        self.generic_visit(node)
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        if known < len(self._factor.lagged):
            # The inner lag's gaps may be filled out here, as in x.shift().fillna(0).
            if (
                not isinstance(node.func, ast.Attribute)
                or ast.unparse(node.func.value) not in self._factor.lagged
            ):
                return node
            node.func.value = ast.parse(
                self._factor.lagged.pop(ast.unparse(node.func.value)), mode="eval"
            ).body
        elif names & {"C", "_stateful"} or not self._reads_other_rows(node):
            return node
        alias = f"_lag{node.lineno}_{node.col_offset}_{node.end_col_offset}"
        self._factor.lagged[alias] = ast.unparse(node)
        return ast.Name(alias, ast.Load())

    def _reads_other_rows(self, node: ast.Call) -> bool:
        code, table, run = ast.unparse(node), self._table, self._factor._run
        try:
            value = unwrap(run(code, table, self._scope))
        except ValueError:
            return False
        if not isinstance(value, pd.Series | np.ndarray) or value.shape != (len(table),):
            return False
        if isinstance(node.func, ast.Attribute) and node.func.attr in _MAKES_GAPS:
            return isinstance(value, pd.Series)
        backwards = table[::-1].reset_index(drop=True)
        return not _agree(
            lambda: run(code, backwards, self._scope), pd.Series(value), slice(None, None, -1)
        )
