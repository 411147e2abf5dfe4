"""Vectors and matrices over the parameters, as users give them. Labels come before positions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lmmformula._arrays import Array
from lmmformula._messages import quoted, some, suggest


def _has_names(labels: pd.Index) -> bool:
    """Return whether any of the `labels` is a string, so that they are not mere positions."""
    return any(isinstance(label, str) for label in labels)


def _check_names(labels: pd.Index, names: Sequence[str], argument: str) -> None:
    """Raise a ValueError about `argument` if a label is not among `names`, or comes twice."""
    for label in labels:
        if label not in names:
            raise ValueError(
                f"{argument} has the label {quoted(label)}, which is not a parameter."
                f"{suggest(label, names)} See results.params, or pass an array to go by position."
            )
    if labels.has_duplicates:
        raise ValueError(
            f"{argument} has {some(labels[labels.duplicated()])} twice. Keep one of each."
        )


def _as_pandas(values: Any) -> Any:
    """Return a mapping as a Series, another library's frame as a DataFrame, and the rest as is."""
    if isinstance(values, Mapping):
        return pd.Series(values)
    columns = getattr(values, "column_names", getattr(values, "columns", None))
    if isinstance(columns, list) and not isinstance(values, pd.Series | pd.DataFrame):
        return pd.DataFrame({name: np.asarray(values[name]) for name in columns})
    return values


def combinations_of(values: Any, names: Sequence[str], argument: str) -> Array:
    """Return the user's linear combinations as an array with a column for each of `names`.

    `values` are one or several rows of weights, matched by label if they have labels, and otherwise
    by position. A parameter that the labels leave out gets 0. Errors name `argument`.
    """
    values = _as_pandas(values)
    if isinstance(values, list | tuple) and any(isinstance(v, pd.Series | Mapping) for v in values):
        return np.array([combinations_of(row, names, argument) for row in values])
    if isinstance(values, pd.Series | pd.DataFrame) and _has_names(values.axes[-1]):
        _check_names(values.axes[-1], names, argument)
        values = values.astype(float).reindex(names, axis=values.ndim - 1, fill_value=0.0)
    try:
        weights = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must be a vector or matrix of numbers ({error}).") from None
    if weights.shape[-1:] != (len(names),) and weights.size * len(names) != 1:
        raise ValueError(
            f"{argument} must have a column for each of the {len(names)} parameters, but has the "
            f"shape {weights.shape}. Add the others, or label the columns by parameter."
        )
    if not np.isfinite(weights).all():
        raise ValueError(f"{argument} has missing or infinite values. Write 0 for no weight.")
    return weights


def covariance_of(values: ArrayLike, names: Sequence[str], argument: str) -> Array:
    """Return the user's covariance matrix as an array, in the order of the parameters' `names`.

    A labelled one is matched by label, and is NaN for any parameter that it leaves out. Errors name
    `argument`.
    """
    frame = _as_pandas(values)
    if isinstance(frame, pd.DataFrame) and frame.shape[0] == frame.shape[1]:
        labelled = [labels for labels in frame.axes if _has_names(labels)]
        for labels in labelled:
            _check_names(labels, names, argument)
        if labelled:
            frame = frame.set_axis(labelled[0]).set_axis(labelled[-1], axis=1)
            frame = frame.astype(float).reindex(index=names, columns=names)
    matrix = np.asarray(frame, dtype=float)
    if matrix.shape != (len(names), len(names)):
        raise ValueError(
            f"{argument} must have a row and a column for each of the {len(names)} parameters, "
            f"as cov_params() has, but has the shape {matrix.shape}."
        )
    return matrix


def by_constraint(values: Any, r_matrix: object, argument: str) -> Array:
    """Return `values`, which belong to the constraints, as an array in the order of `r_matrix`.

    They are reordered if both have matching labels, and refused if the labels conflict. Otherwise
    they go by position. Errors name `argument`.
    """
    if isinstance(r_matrix, pd.DataFrame) and isinstance(values, pd.Series | pd.DataFrame):
        rows = r_matrix.index
        for axis, labels in enumerate(values.axes):
            if rows.is_unique and len(labels) == len(rows) and set(labels) == set(rows):
                values = values.reindex(rows, axis=axis)
            elif axis == 0 and _has_names(rows) and _has_names(labels) and not rows.equals(labels):
                raise ValueError(
                    f"{argument} is labelled {some(labels)}, but the constraints are "
                    f"{some(rows)}. Use the same labels, or pass an array to go by position."
                )
    return np.asarray(values, dtype=float)
