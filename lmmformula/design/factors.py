"""Evaluate one factor of a formula, such as ``np.log(x)``, at the fit and on new rows."""

import ast
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import some, warn
from lmmformula.design import columns, frames
from lmmformula.design.engines import Coded, as_matrix, unwrap
from lmmformula.design.transforms import call_stateful
from lmmformula.exceptions import DataWarning

Scope = Mapping[str, Any]


def _operand(value: Any, widen: bool) -> Any:
    """Bools count as 0 and 1 in arithmetic, and products of integers do not overflow."""
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    return value.astype(float) if kind == "b" or (widen and kind in ("i", "u")) else value


def names_in(code: str) -> set[str]:
    return {node.id for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name)}


@dataclass
class Factor:
    """A factor's code, in which columns go by aliases, and what the fit taught it.

    An alias such as _0 is the column widened for arithmetic; any other, the column as it is.
    """

    name: str
    code: str
    columns: dict[str, str]  # alias -> column
    lagged: dict[str, str] = field(default_factory=dict)  # alias -> code that is run on all rows
    states: list[dict[str, Any]] = field(default_factory=list)  # of transforms and statistics
    levels: pd.Index | None = None
    boolean: bool = False
    indexed: bool = False  # it reads the index, as x.groupby(level=0) does
    pooled: bool = False  # it reads other rows in a way that cannot be kept, as x.rank() does
    digest: str | None = None  # of the fit's columns that its lags read, if they read other rows

    @classmethod
    def lookup(cls, name: str) -> "Factor":
        return cls(name=name, code="_0", columns={"_0": name})

    @property
    def is_bare(self) -> bool:
        return self.code in self.columns

    @property
    def reads_other_rows(self) -> bool:
        return self.pooled or bool(self.lagged)

    def stateful(self, at: int, function: Any, *args: Any, **kwargs: Any) -> Any:
        return call_stateful(function, self.states[at], *args, **kwargs)

    def run(self, code: str, rows: pd.DataFrame, scope: Scope, strict: bool = False) -> Any:
        """`code` on `rows`, whose columns go by alias. If `strict`, it may make no invalid NaN."""
        rows = rows if self.indexed else rows.reset_index(drop=True)
        # Saved results hold this code, so the helpers' names are part of the saved format.
        names = {
            "_operand": _operand,
            "_stateful": self.stateful,
            "_kept": lambda at: self.states[at]["value"],
            "C": lambda data, *args, **kwargs: Coded(values=data, args=args, kwargs=kwargs),
        }
        for alias in names_in(code) & set(rows):
            prepare = columns.widened if alias[1:].isdigit() else columns.without_nulls
            names[alias] = prepare(rows[alias])
        invalid: list[str] = []
        try:
            with np.errstate(all="ignore", invalid="call", call=lambda *_: invalid.append(code)):
                value = eval(code, {**scope, **names})
        except Exception as error:
            for alias in set(self.columns) & set(rows):
                columns.refuse_text(rows[alias], self.columns[alias])
            raise ValueError(
                f"{self.name!r} could not be evaluated. {type(error).__name__}: {error}"
            ) from error
        if strict and invalid and np.any(pd.isna(unwrap(value))):
            raise ValueError(f"{self.name!r} is infinite or NaN in some rows. {self._cure}")
        return value

    def by_row(self, value: Any, rows: pd.DataFrame) -> Any:
        """What `run` gave, in the order of `rows`: a Series, a `Coded`, or several columns."""
        if isinstance(value, Coded):
            return value._replace(values=self.by_row(value.values, rows))
        if isinstance(unwrap(value), dict) or getattr(value, "ndim", 1) == 2:
            return value
        value, index = unwrap(value), rows.index if self.indexed else pd.RangeIndex(len(rows))
        if isinstance(value, pd.Series) and len(value) != len(rows):
            value = value.to_numpy()
        return frames.aligned(value, index, repr(self.name))

    def inputs(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[list(self.columns.values())].set_axis(list(self.columns), axis=1)

    def with_lags(self, table: pd.DataFrame, scope: Scope) -> pd.DataFrame:
        """The inputs, and the parts that are evaluated before any row is dropped.

        Their NaNs are missing values, so one from outside a function's domain is refused.
        """
        rows = self.inputs(table)
        for alias, code in self.lagged.items():
            part = self.by_row(self.run(code, rows, scope, strict=True), rows)
            rows = rows.assign(**{alias: part.set_axis(rows.index)})
        return rows

    def missing(self, table: pd.DataFrame, scope: Scope) -> dict[str, Array]:
        """Where this factor has no value, by the name of the cause."""
        rows, used, found = self.with_lags(table, scope), names_in(self.code), dict[str, Any]()
        for alias in (alias for alias in rows if alias in used):
            cause = self.columns.get(alias, self.name)
            found[cause] = found.get(cause, False) | rows[alias].isna().to_numpy()
        return found

    def evaluate(self, table: pd.DataFrame, keep: Array, scope: Scope) -> Any:
        """The value on the rows `keep`."""
        rows = self.with_lags(table, scope)
        return self.on(rows if keep.all() else rows[keep], scope)

    def on(self, rows: pd.DataFrame, scope: Scope) -> Any:
        value = self.by_row(self.run(self.code, rows, scope), rows)
        return columns.widened(value) if isinstance(value, pd.Series) else value

    def learn_levels(self, value: Any) -> None:
        """From its value at the fit, whether the factor is a number, a bool or categorical."""
        self.boolean = getattr(value, "dtype", None) == np.dtype(bool) and value.ndim == 1
        if isinstance(value, pd.Series) and value.dtype.kind not in "biuf":
            columns.refuse_numbers_as_text(value, self.name)
            if value.dtype.kind in "mM":
                raise ValueError(
                    f"{self.name!r} holds {columns.kind_of(value)}. Convert it to a number, such "
                    f"as years since a start, or write C({columns.as_code(self.name)}) for one "
                    "dummy a value."
                )
            value = Coded(value)
        if isinstance(value, Coded):
            levels = self.levels = columns.levels_of(value.values)
            if (wanted := value.kwargs.get("levels")) is not None:
                self.levels = pd.Index([level for level in wanted if level in set(levels)])
            columns.warn_of_labels(value.values, levels, self.name)
            if len(self.levels) < 2:
                raise ValueError(
                    f"{self.name!r} is constant ({some(self.levels)}) in the rows used. Drop it."
                )

    def checked(self, value: Any, labels: pd.Index) -> Any:
        """`value` in the form that the engines take, once it is finite or of a known level."""
        if self.levels is None:
            if isinstance(value, pd.Series):
                value = columns.as_numbers(value, self.name)
            self._refuse_rows((~np.isfinite(as_matrix(value))).sum(axis=1) > 0, labels)
            return value
        value = value if isinstance(value, Coded) else Coded(value)
        codes = columns.known_codes(self.levels, value.values, self.name)
        self._refuse_rows(codes < 0, labels)
        return value.of(codes, self.levels)

    def each_level(self, scope: Scope) -> Coded:
        """One row for each level, with the contrasts that the formula asked for. Needs no data."""
        value, call = Coded(None), ast.parse(self.code, mode="eval").body
        if isinstance(call, ast.Call) and ast.unparse(call.func) == "C":
            call.args[:1] = [ast.Constant(None)]
            call.keywords = [word for word in call.keywords if word.arg not in ("levels", "data")]
            value = self.run(ast.unparse(call), pd.DataFrame(), scope)
        assert self.levels is not None
        return value.of(np.arange(len(self.levels)), self.levels)

    @property
    def _cure(self) -> str:
        if self.is_bare:
            return "Correct those values, or set them to NaN to have the rows dropped."
        return (
            f"Check the range of {some(dict.fromkeys(self.columns.values()))}: drop those rows, or "
            "use a transform that is defined there, such as np.log1p for a column with zeros."
        )

    def _refuse_rows(self, bad: Array, labels: pd.Index) -> None:
        if bad.any():
            raise ValueError(
                f"{self.name!r} is infinite or NaN in {bad.sum()} of {len(bad)} rows "
                f"(index {some(labels[bad][:5])}). {self._cure}"
            )

    def digest_of(self, table: pd.DataFrame) -> str:
        read = names_in("\n".join(self.lagged.values()))
        rows = self.inputs(table).filter(sorted(read))
        hashes = pd.util.hash_pandas_object(rows, index=self.indexed)
        return hashlib.sha256(hashes.to_numpy().tobytes()).hexdigest()

    def warn_of_other_rows(self, table: pd.DataFrame) -> None:
        """Say so if, on this table, rows may not get the values that they would at the fit."""
        if self.pooled or (self.digest and self.digest != self.digest_of(table)):
            warn(
                f"{self.name!r} depends on the other rows, and is computed afresh from changed "
                "data, not as at the fit. Make the column beforehand, from all the rows.",
                DataWarning,
            )
