"""The columns that a user offers to the checks of a fit: time, positions, levels and covariates."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import some
from lmmformula.design import columns, periods
from lmmformula.design.build import Design
from lmmformula.design.frames import Frame
from lmmformula.design.outside import Outside
from lmmformula.design.periods import Periods
from lmmformula.design.recipe import Recipe

_MOST_COLUMNS = 100  # that are looked at
_FEWEST_CLUSTERS = 5  # in a model without groups, a column with fewer values is only a regressor
_LONGITUDE = re.compile(r"lon|long|lng|longitude", re.IGNORECASE)
_LATITUDE = re.compile(r"lat|latitude", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class Offered:
    """What a table adds to a fit. Every array has an entry for each of the fit's rows."""

    periods: Periods | None = None
    levels: dict[str, Array] = field(default_factory=dict)  # codes of sets of whole groups
    covariates: dict[str, Array] = field(default_factory=dict)  # each constant within groups
    coordinates: tuple[str, ...] = ()
    points: Array | None = None  # rows x coordinates, with distances that are near Euclidean
    in_degrees: bool = False  # the coordinates are a longitude and a latitude


class _Table:
    """The columns of the user's table and then of the fit's own, at the rows of the fit."""

    def __init__(self, recipe: Recipe, design: Design, data: Any) -> None:
        self._own = Frame(design.table).take(np.flatnonzero(design.keep))
        self._data = data
        self._given = [] if data is None else list(dict.fromkeys(Frame(data).names))
        self._outside = Outside(recipe, design, by_group=False)
        self.names = list(dict.fromkeys(self._given + self._own.names))
        if data is not None:  # a table that is not the fit's is refused, whatever is read from it
            self._outside.columns(data, [])

    def column(self, name: str, argument: str) -> pd.Series:
        """The column that `argument` names. It must have no missing value."""
        if name in self._given:
            found = self._outside.columns(self._data, [name])[name]
        elif name in self._own.names:
            found = self._own.column(name)
        elif self._data is None:
            raise ValueError(
                f"{argument}: the model does not use a column {name!r}. Pass the table that has it "
                "as data."
            )
        else:
            found = Frame(self._data).column(name, f"data (for {argument}=)")
        if n_missing := int(found.isna().sum()):
            raise ValueError(
                f"{argument}: {name!r} is missing in {n_missing} rows of the fit. Fill them in."
            )
        return found

    def complete(self) -> dict[str, pd.Series]:
        """The columns that can be read and have no missing value. The others may be anything."""
        found = {}
        for name in self.names[:_MOST_COLUMNS]:
            try:
                column = self.column(name, "data")
                pd.factorize(column)
            except (TypeError, ValueError):
                continue
            found[name] = column
        return {name: column for name, column in found.items() if not name.startswith("<")}


def _time(table: _Table, name: object) -> Periods:
    """The periods in the column that the user names."""
    if not isinstance(name, str):
        raise TypeError(f"time must be the name of a column, not {type(name).__name__}.")
    column = table.column(name, "time")
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    if columns.kind_of(column) == "text" and not is_ordered:
        raise ValueError(
            f"time: {name!r} holds text, which has no sure order. Convert it to numbers, dates or "
            "an ordered categorical."
        )
    values = column.to_numpy(float) if column.dtype.kind in "iuf" else None
    if values is not None and np.isinf(values).any():
        raise ValueError(f"time: {name!r} has infinite values. Correct them.")
    return Periods(name, pd.factorize(column, sort=True)[0], values)


def _in_degrees(names: Sequence[str], points: Array) -> bool:
    """Whether two columns are named as a longitude and then a latitude, and lie in their ranges."""
    is_named = len(names) == 2 and _LONGITUDE.fullmatch(names[0]) and _LATITUDE.fullmatch(names[1])
    return bool(is_named and (np.abs(points) <= (360, 90)).all())


def _coordinates(spatial: object, complete: dict[str, pd.Series]) -> tuple[str, ...]:
    """The columns that `spatial` names or, if it is None, any longitude and latitude."""
    if spatial is None:
        numbers = [name for name, column in complete.items() if column.dtype.kind == "f"]
        found = [list(filter(kind.fullmatch, numbers)) for kind in (_LONGITUDE, _LATITUDE)]
        return (found[0][0], found[1][0]) if all(found) else ()
    names = [spatial] if isinstance(spatial, str) else spatial
    if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
        raise TypeError("spatial must name the columns of coordinates, such as ['lon', 'lat'].")
    if not 1 <= len(names) <= 3:
        raise ValueError(f"spatial takes one to three columns of coordinates, not {len(names)}.")
    is_swapped = len(names) == 2 and _LATITUDE.fullmatch(names[0])
    return tuple(names[::-1] if is_swapped else names)


def _points(table: _Table, names: Sequence[str]) -> tuple[Array, bool]:
    """The rows' positions, and whether they were degrees, which become points on a sphere."""
    points = np.column_stack([columns.as_numbers(table.column(n, "spatial"), n) for n in names])
    if np.isinf(points).any():
        raise ValueError(f"spatial: {some(names)} holds infinite values. Correct them.")
    if not _in_degrees(names, points):
        return points, False
    lon, lat = np.radians(points.T)
    on_sphere = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return np.column_stack(on_sphere), True


def _by_group(
    unused: dict[str, pd.Series], groups: Array | None
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Among columns that are constant within `groups`: the codes of labels, and the measurements.

    A column of labels holds no fractions, and has at least two groups to a value on average.
    Without groups the rows take their place, and no column counts as a measurement of them.
    """
    levels = {}
    covariates: dict[str, Array] = {}
    for name, column in unused.items():
        codes, values = pd.factorize(column)
        units = np.arange(len(codes)) if groups is None else groups
        of_unit = np.zeros(units.max() + 1, int)
        of_unit[units] = codes
        if (of_unit[units] != codes).any():
            continue
        numbers = column.to_numpy(float) if column.dtype.kind == "f" else np.zeros(1)
        if not np.isfinite(numbers).all():
            continue
        if (numbers % 1).any():
            covariates |= {} if groups is None else {name: numbers}
        elif (_FEWEST_CLUSTERS if groups is None else 2) <= len(values) <= len(of_unit) / 2:
            levels[name] = codes
    return levels, covariates


def read(
    recipe: Recipe, design: Design, known: Periods | None, data: Any, time: Any, spatial: Any
) -> Offered:
    """Read the arguments of ``check``. `known` are the periods that the model found, if any."""
    table = _Table(recipe, design, data)
    complete = table.complete()
    responses = recipe.columns_of("response")
    if time is not None:
        known = _time(table, time)
    elif known is None and complete:
        everything = pd.DataFrame(complete).set_axis(np.flatnonzero(design.keep))
        known = periods.find(Frame(everything.reindex(range(len(design.keep)))), design, responses)
    coordinates = _coordinates(spatial, complete)
    points, in_degrees = _points(table, coordinates) if coordinates else (None, False)
    inputs = [recipe.series_names.get(n, n) for names in recipe.inputs.values() for n in names]
    used = {*responses, *recipe.columns_of("own", "common", "mixing"), *inputs, *coordinates}
    unused = {name: column for name, column in complete.items() if name not in used}
    levels, covariates = _by_group(unused, design.codes)
    return Offered(
        periods=known,
        levels=levels,
        covariates=covariates,
        coordinates=coordinates,
        points=None if "spatial" in recipe.inputs else points,
        in_degrees=in_degrees,
    )
