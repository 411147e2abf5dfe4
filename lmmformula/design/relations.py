"""What relates groups to each other: the outer groups that they lie in, and their positions."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_choice, quoted, some
from lmmformula._typing import WeightScaling
from lmmformula.design import columns, frames, groups
from lmmformula.design.recipe import Recipe
from lmmformula.design.weights import SurveyWeights, two_levels

OUTER, SPATIAL, METRIC = "outer_groups", "spatial", "spatial_metric"
ARGUMENTS = OUTER, SPATIAL  # those that have columns
EARTH_RADIUS = 6371.0088  # km, the mean
_MOST_NAMES = 10  # a longer list holds the rows' labels, and not the names of columns


def along_surface(chords: Array, on_sphere: bool) -> Array:
    """Return the great-circle distances for these straight ones if `on_sphere`, and else those."""
    if not on_sphere:
        return chords
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chords / (2 * EARTH_RADIUS), 1.0))


def extent_of(points: Array, on_sphere: bool) -> float:
    """Return the distance between opposite corners of the box that holds the rows of `points`."""
    return float(along_surface(np.array(np.linalg.norm(np.ptp(points, axis=0))), on_sphere))


def is_nested(inner: Array, outer: Array) -> bool:
    """Return whether entries with the same code in `inner` always have the same in `outer`."""
    of_inner = np.zeros(inner.max() + 1, int)
    of_inner[inner] = outer
    return bool((of_inner[inner] == outer).all())


@dataclass(frozen=True, kw_only=True, eq=False)
class Relations:
    """Each group's outer groups and position."""

    names: tuple[str, ...]  # of the outer levels
    labels: tuple[pd.Index, ...]  # by outer level
    codes: Array  # groups x outer levels
    points: Array  # groups x coordinates; none without a field
    on_sphere: bool  # the points are in km from the Earth's centre; distances follow its surface
    looks_like_degrees: bool = False  # though distances are Euclidean

    @property
    def has_field(self) -> bool:
        """Return whether the groups have positions."""
        return bool(self.points.shape[1])

    @cached_property
    def extent(self) -> float:
        """Return the distance across all the positions; 0 without a field."""
        return extent_of(self.points, self.on_sphere)

    @cached_property
    def outermost(self) -> int | None:
        """Return the outer level that holds all the others, whose groups are then independent.

        There is none with a field, or where the widest levels cross.
        """
        for level, outer in enumerate([] if self.has_field else self.codes.T):
            if all(is_nested(inner, outer) for inner in self.codes.T):
                return level
        return None

    @property
    def why_dependent(self) -> str:
        """Say why no sets of groups are independent, where there is no `outermost` level."""
        if self.has_field:
            return "the spatial field ties every group to the others"
        return f"the outer levels {some(self.names)} cross, which ties the groups together"

    def scaled(self, survey: SurveyWeights, codes: Array, scaling: WeightScaling) -> SurveyWeights:
        """Return the `survey` weights of rows in the groups `codes`, as related groups take them.

        The groups' weights are scaled within the outermost groups, as rows' are within groups.
        Without independent sets of groups to weight, every group has the weight 1.
        """
        if self.outermost is None:
            return SurveyWeights(np.ones(len(codes)), survey.powers)
        own = np.empty(len(self.codes))
        own[codes] = survey.of_groups
        outer = two_levels(own, None, self.codes[:, self.outermost], scaling)
        within = None if outer.powers is None else outer.powers[codes]
        return SurveyWeights(outer.products[codes], survey.powers, within)

    def take(self, which: Array) -> "Relations":
        """Return the relations of the groups at these positions, with the same codes."""
        return replace(self, codes=self.codes[which], points=self.points[which])

    @cached_property
    def surroundings(self) -> Array:
        """Return a row for each group, with its outer codes and then its coordinates."""
        return np.hstack([self.codes, self.points])


def _named_levels(value: Any, frame: frames.Frame) -> list[list[str]] | None:
    """Return the columns that each item of `value` names; None if it holds the values itself."""
    if isinstance(value, str):
        return [[value]]
    if not isinstance(value, list | tuple) or len(value) >= _MOST_NAMES:
        return None
    items = [list(item) if isinstance(item, list | tuple) else [item] for item in value]
    if not all(item and all(isinstance(name, str) for name in item) for item in items):
        return None
    is_known = {name for item in items for name in item} <= set(frame.names)
    return items if is_known or len(items) != len(frame.index) else None


def vectors_of(argument: str, value: Any, frame: frames.Frame) -> list[pd.Series]:
    """Return the columns of `frame` that `value` names or, if it holds values, those as columns."""
    if (levels := _named_levels(value, frame)) is not None:
        names = dict.fromkeys(name for level in levels for name in level)
        return [frame.column(name, f"data (for {argument}=)").rename(name) for name in names]
    parts = [value]
    if isinstance(value, pd.DataFrame):
        parts = [part for _, part in value.items()]
    elif hasattr(value, "columns"):
        parts = [part.rename(name) for name, part in frames.Frame(value, argument).parts]
    elif isinstance(value, list | tuple) and len(value) != len(frame.index):
        parts = list(value) if all(np.ndim(part) for part in value) else parts
    elif np.ndim(value) == 2:
        parts = list(np.asarray(value).T)
    return [
        frames.aligned(part, frame, argument).rename(getattr(part, "name", None)) for part in parts
    ]


def add_relations(
    recipe: Recipe, frame: frames.Frame, table: dict[str, pd.Series], given: Mapping[str, Any]
) -> None:
    """Put the columns of `given`'s outer groups and positions in `table`, and in the recipe."""
    metric = given.get(METRIC, "euclidean")
    check_choice(METRIC, metric, ("euclidean", "haversine"))
    for argument in ARGUMENTS:
        if (value := given.get(argument)) is None:
            continue
        if not (vectors := vectors_of(argument, value, frame)):
            raise ValueError(f"{argument} is empty. Name its columns, or leave it out.")
        names = [str(vector.name) for vector in vectors]
        if (levels := _named_levels(value, frame)) is None:
            names = [f"<{argument}{at + 1 if at else ''}>" for at in range(len(vectors))]
            levels = [[name] for name in names]
            for name, vector in zip(names, vectors, strict=True):
                if isinstance(vector.name, str):
                    recipe.series_names[name] = vector.name
        table |= dict(zip(names, vectors, strict=True))
        recipe.inputs[argument] = names
        if argument == OUTER:
            recipe.outer_levels = levels
    recipe.spatial_metric = metric
    _check_coordinates(_shown(recipe, recipe.inputs.get(SPATIAL, [])), metric)


def _shown(recipe: Recipe, names: list[str]) -> list[str]:
    """Return the user's names for these columns, or such as ``outer2`` for one that has none."""
    return [recipe.series_names.get(n, re.sub(r"^<([a-z]+)\D*(\d*)>$", r"\1\2", n)) for n in names]


def _check_coordinates(names: list[str], metric: str) -> None:
    """Refuse columns of coordinates, given by their `names`, that do not suit the `metric`."""
    if len(names) > 3:
        raise ValueError(f"spatial takes one to three columns of coordinates, not {len(names)}.")
    if metric == "haversine" and (len(names) != 2 or names[0].lower().startswith("lat")):
        raise ValueError(
            "spatial_metric='haversine' needs two columns in degrees, with the longitude first, as "
            "in spatial=['lon', 'lat']."
        )


def points_of(recipe: Recipe, table: pd.DataFrame) -> Array:
    """Return the rows x coordinates of the positions in `table`, with NaN for a missing one.

    Under the haversine metric they are points on the Earth's surface, in km from its centre.
    """
    names = recipe.inputs[SPATIAL]
    shown = _shown(recipe, names)
    values = np.column_stack(
        [columns.as_numbers(table[name], own) for name, own in zip(names, shown, strict=True)]
    )
    if np.isinf(values).any():
        raise ValueError(f"spatial: {some(shown)} holds infinite values. Correct them.")
    if recipe.spatial_metric != "haversine":
        return values
    if (np.abs(values) > (360, 90)).any():
        raise ValueError(
            f"spatial_metric='haversine' takes {shown[0]!r} as the longitude and {shown[1]!r} as "
            "the latitude, in degrees, but they lie outside that range. Give the longitude first, "
            "or for projected coordinates use spatial_metric='euclidean'."
        )
    lon, lat = np.radians(values.T)
    directions = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return EARTH_RADIUS * np.column_stack(directions)


def mean_points(points: Array, codes: Array, on_sphere: bool) -> Array:
    """Return the mean of each group's `points`, passing over NaN. `codes` numbers the groups.

    A group whose points are all the same has exactly that one, and a group with none has NaN.
    """
    count = codes.max(initial=-1) + 1
    has_point = ~np.isnan(points).any(axis=1)
    points = points[has_point]
    codes = codes[has_point]
    mean = np.full((count, points.shape[1]), np.nan)
    mean[codes] = points
    sums = np.array([np.bincount(codes, away, count) for away in (points - mean[codes]).T]).T
    mean += sums / np.maximum(np.bincount(codes, minlength=count), 1)[:, None]
    return EARTH_RADIUS * mean / np.linalg.norm(mean, axis=1, keepdims=True) if on_sphere else mean


def _look_like_degrees(points: Array, names: list[str]) -> bool:
    """Return whether two coordinates are in the range of degrees, and named or placed as those."""
    if len(names) != 2 or not (np.sort(np.abs(points).max(axis=0)) <= (90, 180)).all():
        return False
    is_named = any(re.search(r"(^|_)(lat|lon|lng)", name.lower()) for name in names)
    return is_named or bool((np.abs(points).min(axis=0) > np.ptp(points, axis=0)).any())


def of_each_group(values: Array, codes: Array, labels: pd.Index, name: str) -> Array:
    """Return each group's value of the outer level `name`, from its rows' `values`.

    `codes` gives each row's position in `labels`. A group with two values is refused.
    """
    own = np.empty(len(labels), values.dtype)
    own[codes] = values
    if len(split := np.unique(codes[values != own[codes]])):
        raise ValueError(
            f"outer_groups: {len(split)} of {len(labels)} groups (such as {some(labels[split[:3]])}"
            f") lie in more than one {quoted(name)}, but each must lie in just one. If labels only "
            f"repeat from one {name} to the next, make the group the pair, as in groups="
            f"{[name, *labels.names]}. If {quoted(name)} crosses the rows of a group, as years do "
            "in a panel, it can have no random effect here: put dummies for it in the formula."
        )
    return own


def read(recipe: Recipe, table: pd.DataFrame, codes: Array, labels: pd.Index) -> Relations:
    """Return the relations of the groups `labels`, where `codes` gives each row's group."""
    names = [":".join(_shown(recipe, level)) for level in recipe.outer_levels]
    outer_labels = []
    outer_codes = np.empty((len(labels), len(names)), np.int64)
    for at, level in enumerate(recipe.outer_levels):
        by_row, own_labels = groups.encode([table[name] for name in level], _shown(recipe, level))
        outer_codes[:, at] = of_each_group(by_row, codes, labels, names[at])
        outer_labels.append(own_labels)
    on_sphere = recipe.spatial_metric == "haversine"
    coordinates = _shown(recipe, recipe.inputs.get(SPATIAL, []))
    points = np.empty((len(labels), 0))
    if coordinates:
        points = points_of(recipe, table)
        if (missing := np.isnan(points).any(axis=1)).any():
            lost = np.unique(codes[missing])
            raise ValueError(
                f"spatial: {some(coordinates)} is missing in {missing.sum()} rows of {len(lost)} "
                f"groups (such as {some(labels[lost[:3]])}). Every row of the fit needs a "
                "position. Fill them in, or leave those rows out with subset=."
            )
        points = mean_points(points, codes, on_sphere)
    return Relations(
        names=tuple(names),
        labels=tuple(outer_labels),
        codes=outer_codes,
        points=points,
        on_sphere=on_sphere,
        looks_like_degrees=not on_sphere and _look_like_degrees(points, coordinates),
    )
