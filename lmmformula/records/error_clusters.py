"""The clusters over which standard errors are robust, and which the bootstrap resamples."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_choice, some
from lmmformula._typing import CovType, Data
from lmmformula.design import frames, groups, weights
from lmmformula.design.build import Design
from lmmformula.likelihood.problem import Problem
from lmmformula.records.specification import Specification

_FEW = 10  # a longer list is meant as labels, not as columns


@dataclass(frozen=True, kw_only=True)
class Source:
    """The user's table as it was when a model was made. No column is copied, or read."""

    frame: frames.Frame
    rows: Array | slice  # the positions of its `subset`

    @classmethod
    def of(cls, data: Data, subset: Any) -> "Source":
        frame = frames.Frame(data)
        return cls(
            frame=frame, rows=slice(None) if subset is None else frames.select(frame.index, subset)
        )


@dataclass(frozen=True, kw_only=True)
class ErrorClusters:
    """Those that ``cov_kwds`` names. Each holds whole groups of the model."""

    name: str
    count: int
    codes: Array | None  # of the rows; None once the data are removed


@dataclass(frozen=True, kw_only=True)
class Errors:
    """How standard errors are made."""

    cov_type: CovType = "nonrobust"
    # One way of clustering, or two; without any, the model's own independent units.
    ways: tuple[ErrorClusters, ...] = ()

    @classmethod
    def of(
        cls,
        spec: Specification,
        cov_type: CovType,
        cov_kwds: Mapping[str, Any] | None,
        source: Source | None,
    ) -> "Errors":
        """From the arguments of ``fit``. `source` is the frame that the model was made from."""
        check_choice("cov_type", cov_type, get_args(CovType))
        is_survey = spec.weighting == weights.SAMPLING and cov_type == "nonrobust"
        is_saturated = spec.nobs <= len(spec.exog_names) and not spec.recipe.component_names
        if is_saturated and (is_survey or cov_type != "nonrobust"):
            raise ValueError(
                "The model has a coefficient for each row and leaves no residuals, so robust "
                "errors would be 0. Use cov_type='nonrobust' without sampling_weights, or fewer "
                "terms."
            )
        if isinstance(cov_kwds, pd.Series | pd.DataFrame):
            cov_kwds = dict(cov_kwds.items())
        if not cov_kwds:
            return cls(cov_type="robust" if is_survey else cov_type)
        if not isinstance(cov_kwds, Mapping) or set(cov_kwds) != {"groups"}:
            raise ValueError("cov_kwds takes one key, as in cov_kwds={'groups': 'state'}.")
        if cov_type != "cluster":
            raise ValueError("cov_kwds names clusters, so it goes with cov_type='cluster'.")
        design = spec.require_data("fit")
        ways = _ways(cov_kwds["groups"], len(design.response))
        if len(ways) > 2:
            raise ValueError(
                f"cov_kwds['groups'] has {len(ways)} columns, but errors can be clustered in one "
                "way or two. Of two that are nested, give only the wider."
            )
        return cls(cov_type=cov_type, ways=tuple(_read(design, *way, source) for way in ways))

    def without_data(self) -> "Errors":
        return replace(self, ways=tuple(replace(way, codes=None) for way in self.ways))

    def units(self, spec: Specification, problem: Problem) -> tuple[Problem, Array]:
        """`problem` with its independent units as clusters, and their codes: ways x units.

        There is no way where the units themselves are independent.
        """
        problem = problem.by_row() if spec.labels is None else problem
        rows = spec.standardised.rows[problem.clusters.bounds[:-1]]
        codes = [way.codes[rows] for way in self.ways if way.codes is not None]
        return problem, np.array(codes, int).reshape(-1, len(rows))


def _ways(given: Any, n_rows: int) -> list[tuple[str, Any]]:
    """Each way of clustering, as a column's name or its labels, after a name to fall back on."""
    if isinstance(given, pd.Index) and given.nlevels == 1 and len(given) < min(n_rows, _FEW):
        given = list(given)
    parts = [given]
    if isinstance(given, pd.MultiIndex):
        parts = [given.get_level_values(level) for level in range(given.nlevels)]
    elif hasattr(given, "columns") and len(given.columns) > 1:
        return frames.Frame(given, "cov_kwds['groups']").parts
    elif isinstance(given, np.ndarray) and given.ndim == 2 and len(given) >= n_rows:
        parts = list(given.T)
    # A list as long as the data holds the rows' labels, even if those are text or tuples.
    elif isinstance(given, list | tuple) and 0 < len(given) < min(n_rows, _FEW):
        parts = list(given) if all(isinstance(p, str) or np.ndim(p) for p in given) else parts
    if len(parts) == 1:
        return [("the labels given", parts[0])]
    return [(f"column {number}", part) for number, part in enumerate(parts, 1)]


def _column(design: Design, name: str, given: Any, source: Source | None) -> tuple[str, pd.Series]:
    """The name of the clusters, and their labels on the rows used."""
    argument = "cov_kwds['groups']"
    if not isinstance(given, str):
        name = own if isinstance(own := getattr(given, "name", None), str) else name
        if source is not None and np.ndim(given) and len(given) == len(source.frame.index):
            whole = frames.aligned(given, source.frame, argument)
            return name, whole.iloc[source.rows][design.keep]
        return name, design.aligned(given, argument)
    if given in design.table:
        return given, design.table[given][design.keep]
    if source is None:
        raise ValueError(
            f"{argument}: this model holds only the columns of its own fit, and {given!r} is not "
            "one. Pass the labels themselves."
        )
    whole = source.frame.column(given, f"data (for {argument})")
    return given, whole.iloc[source.rows][design.keep]


def _read(design: Design, name: str, given: Any, source: Source | None) -> ErrorClusters:
    name, column = _column(design, name, given, source)
    if (missing := column.isna().to_numpy()).any():
        raise ValueError(
            f"cov_kwds: {name!r} is missing in {missing.sum()} of the rows used (index "
            f"{some(design.index[missing])}). Fill it in, or leave those rows out with subset=."
        )
    codes, labels = groups.encode([column], [name])
    if len(labels) < 2:
        raise ValueError(
            f"cov_kwds: {name!r} has only one value, so it gives no standard errors. "
            "Name a column that tells the clusters apart."
        )
    if design.codes is not None and design.labels is not None:
        first = np.unique(design.codes, return_index=True)[1]
        if len(split := np.unique(design.codes[codes != codes[first][design.codes]])):
            raise ValueError(
                f"cov_kwds: {name!r} varies within {len(split)} of the model's groups (such as "
                f"{some(design.labels[split[:3]])}). The model ties a group's rows together, so "
                "errors can be clustered only by something that contains each group whole. To "
                "cluster across groups, as by firm and by year, use GlobalMixture without groups."
            )
    return ErrorClusters(name=name, count=len(labels), codes=codes)
