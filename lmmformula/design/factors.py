"""Evaluate one factor of a formula, such as ``np.log(x)``, at the fit and on new rows."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import some, suggest, warn
from lmmformula.design import frames
from lmmformula.design.engines import Coded, call_stateful, unwrap
from lmmformula.exceptions import DataWarning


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
    pooled: bool = False  # it reads other rows in a way that cannot be kept, as x.rank() does

    @classmethod
    def lookup(cls, name: str) -> "Factor":
        return cls(name, "_0", {"_0": name})

    @property
    def needs(self) -> list[str]:
        """The columns in which a gap is a gap in this factor's own row."""
        used = {node.id for node in ast.walk(ast.parse(self.code)) if isinstance(node, ast.Name)}
        return [column for alias, column in self.columns.items() if alias in used]

    def run(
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
        # Saved results hold this code, so the helpers' names are part of the saved format.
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
        parts = {alias: self.run(code, table, scope, True) for alias, code in self.lagged.items()}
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
        value = self.run(self.code, rows, scope, False, **lags)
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
        if self.code not in self.columns and not self.lagged:
            kept = np.flatnonzero(keep)
            for part in (slice(len(kept) // 2 + 1), slice(1), slice(-1, None)):
                alone = np.isin(np.arange(len(keep)), kept[part])
                self.pooled |= not agree(partial(self.evaluate, table, alone, scope), value, part)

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
                f"{self.name!r} depends on the other rows, and is computed afresh from changed "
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


def agree(compute: Callable[[], Any], reference: Any, rows: Any) -> bool:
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
