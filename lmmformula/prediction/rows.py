"""The rows to predict for, as arrays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import warn
from lmmformula.design import censoring
from lmmformula.design.build import Design
from lmmformula.design.groups import MISSING, NEW
from lmmformula.design.newdata import NewData
from lmmformula.design.response import Response
from lmmformula.exceptions import DataWarning
from lmmformula.prediction.shared import read_surroundings
from lmmformula.records.row_marks import row_hashes
from lmmformula.records.specification import Specification

NUMBERS_AT_ONCE = 400_000  # in each working array of a prediction, which bounds the memory


def _is_clipped(spec: Specification, observed: object) -> bool:
    """Return whether the user's `observed` asks for the response as censored at fixed bounds.

    Raise an error if this model cannot predict what it asks for.
    """
    if observed is None:
        return False
    if not isinstance(observed, bool | np.bool_):
        raise TypeError(f"observed must be True or False, not {type(observed).__name__}.")
    recipe = spec.recipe
    has_bounds = censoring.has(recipe, *censoring.CENSORING)
    has_ranges = recipe.interval or censoring.has(recipe, censoring.EVENT)
    if observed and has_ranges:
        raise ValueError(
            "observed=True needs the bounds at which any value would be censored, which event= and "
            "Interval do not give. Leave it out, or fit Censored with lower= or upper=."
        )
    if not (observed or has_bounds or has_ranges) and censoring.has(recipe, *censoring.TRUNCATION):
        raise ValueError(
            "observed=False undoes censoring, not truncation. To predict without a bound, pass "
            "newdata with truncated_lower=-np.inf or truncated_upper=np.inf."
        )
    return bool(observed) and has_bounds


@dataclass(frozen=True, kw_only=True)
class Rows:
    """Rows to predict for: their regressors, offsets, groups and responses."""

    x: Array
    z: Array  # the terms with random slopes
    offset: Array
    codes: Array  # a known group's position, NEW, or MISSING for a missing value
    w: Array  # the covariates of the mixing weights; needed only where the group is NEW
    response: Response  # its values are NaN unless they were asked for
    surroundings: Array | None = None  # as in `prediction.shared`; None if nothing is known

    def __getitem__(self, which: Array | slice) -> "Rows":
        """Return the rows that this index or mask selects."""
        parts = vars(self).items()
        return Rows(**{name: part[which] for name, part in parts if part is not None})

    def __len__(self) -> int:
        """Return the number of rows."""
        return len(self.x)

    @property
    def usable(self) -> Array:
        """Return a mask of the rows that have every value that a prediction needs."""
        has_pi = (self.codes >= 0) | ((self.codes == NEW) & ~np.isnan(self.w).any(axis=1))
        needed = self.x.sum(axis=1) + self.z.sum(axis=1) + self.offset + self.response.trials
        return has_pi & ~np.isnan([needed, *self.response.bounds.values()]).any(axis=0)

    def observed(self, spec: Specification, observed: object = True) -> "Rows":
        """Return these rows, marked for predictions of the censored variable as it is recorded if
        `observed`.

        With False or None, predictions are of the underlying variable.
        """
        return replace(self, response=replace(self.response, observed=_is_clipped(spec, observed)))

    def uniforms(self, index: pd.Index, seed: int) -> Array:
        """A standard uniform number for each row, which depends on no other row.

        It is a hash of the seed, the row's label in `index` and its values. So different rows get
        independent numbers even from separate calls with the same seed.
        """
        values = [*self.x.T, self.offset, self.codes, self.response.y, self.response.trials]
        return (row_hashes(index, values, seed) >> np.uint64(11)) / 2.0**53

    def marginal(self) -> "Rows":
        """Return the same rows as rows of new groups, which the marginal model predicts."""
        return replace(self, codes=np.full(len(self), NEW), surroundings=None)

    @classmethod
    def of_fit(cls, design: Design) -> "Rows":
        """Return the rows that the fit used, with their groups and responses."""
        n = len(design.response)
        codes = design.codes
        return cls(
            x=design.x,
            z=design.z,
            offset=np.zeros(n) if design.offset is None else design.offset,
            codes=np.full(n, NEW) if codes is None else codes,
            w=design.w if codes is None else design.w[codes],
            response=design.response,
            surroundings=None if design.relations is None else design.relations.surroundings[codes],
        )

    def map(self, function: Callable[["Rows"], Array], width: int, cost: int) -> Array:
        """Apply `function` to the usable rows in parts, and return rows x `width` values; NaN for
        the others.

        `function` returns values x rows, and holds `cost` numbers for each while it works.
        """
        out = np.full((len(self), width), np.nan)
        usable = np.flatnonzero(self.usable)
        span = max(NUMBERS_AT_ONCE // max(width * cost, 1), 1)
        with np.errstate(all="ignore"):
            for first in range(0, len(usable), span):
                part = usable[first : first + span]
                out[part] = np.reshape(function(self[part]), (width, len(part))).T
        return out


def read_rows(
    spec: Specification,
    newdata: Any,
    marginal: bool,
    given: Mapping[str, Any],
    response: bool = False,
    component: int | None = None,
) -> tuple[Rows, pd.Index]:
    """Return the rows to predict for, from `newdata` or else the fit, and their index.

    `given` has the prediction's further keywords. The responses are read if `response` is True. For
    predictions from one `component`, numbered from 0, only its own columns are read.
    """
    if not isinstance(marginal, bool | np.bool_):
        raise TypeError(f"marginal must be True or False, not {type(marginal).__name__}.")
    given = dict(given)
    observed = given.pop("observed", None)
    if (exog := given.pop("exog", None)) is not None:
        if newdata is not None:
            raise TypeError("exog is another name for newdata. Pass only one of them.")
        newdata = exog
    if newdata is None:
        if given:
            raise TypeError(
                f"{next(iter(given))}= is no option here without newdata. Pass newdata too, or "
                "check the spelling."
            )
        design = spec.require_data("Predicting without newdata")
        rows = Rows.of_fit(design).observed(spec, observed)
        return rows.marginal() if marginal else rows, design.index
    new = NewData(spec.recipe, newdata, given, options=("marginal", "observed", "component"))
    rows = rows_of(
        spec, new, marginal=marginal, observed=observed, response=response, component=component
    )
    return rows, new.index


def rows_of(
    spec: Specification,
    new: NewData,
    *,
    marginal: bool = False,
    observed: object = None,
    response: bool = False,
    component: int | None = None,
    by_group: bool = False,
) -> Rows:
    """Convert a user's table to the arrays that a prediction needs; the options are as in
    `read_rows`.

    The groups are read only if they matter to a prediction, or if `by_group` asks for them.
    """
    n = len(new.index)
    kind = None
    if component is not None:  # K repeats the last kind, and a point mass can read the first's
        kind = min(max(component - spec.n_masses, 0), len(spec.families) - 1)
    x = new.regressors(kind)
    offset = new.offset()
    has_weights = spec.kind == "LocalMixture" or (component is None and spec.candidates != (1,))
    labels = spec.labels if has_weights or spec.effects or by_group else None
    codes = np.full(n, NEW) if marginal or labels is None else new.codes(labels)
    w = _mixing_covariates(spec, new, (codes == NEW) & has_weights)
    if has_weights:
        w = np.where((codes >= 0)[:, None], _stated_covariates(spec, new, codes >= 0), w)
    rows = Rows(
        x=x,
        z=new.matrix("random"),
        offset=np.zeros(n) if offset is None else offset,
        codes=codes,
        response=new.response() if response else new.unseen_response(_is_clipped(spec, observed)),
        w=w if has_weights else np.where((codes >= 0)[:, None], w, 0.0),
    )
    if not (marginal or by_group):  # a population reads them for all its parts at once
        rows = replace(rows, surroundings=read_surroundings(spec, new, codes))
    return rows.observed(spec, observed)


def _stated_covariates(spec: Specification, new: NewData, is_known: Array) -> Array | float:
    """The covariates of the weights that `new` gives its rows of known groups; NaN if it has none.

    No prediction needs them. They are read only so that a change in them can be reported.
    """
    factors = spec.recipe.factors_of("mixing")
    is_by_row = factors and not any(factor.reads_other_rows for factor in factors)
    if not (is_by_row and is_known.any()) or new.absent("mixing"):
        return np.nan
    try:
        return new.matrix("mixing", wanted=is_known)
    except ValueError as error:
        warn(
            f"Known groups keep the covariates of the fit, and these are ignored. {error}",
            DataWarning,
        )
        return np.nan


def _mixing_covariates(spec: Specification, new: NewData, wanted: Array) -> Array:
    """Return the covariates of the mixing weights, rows x terms, which the rows marked `wanted`
    need.

    They are read from `new` or, if it lacks them and the groups are known, taken from the fit.
    Other rows may be NaN.
    """
    w = np.full((len(wanted), len(spec.recipe.names["mixing"])), np.nan)
    if not wanted.any():
        return w
    absent = new.absent("mixing")
    design = spec.design
    if not absent:
        return new.matrix("mixing", wanted=wanted)
    if design is not None and design.labels is not None and not new.absent("groups"):
        # The marginal model for a known group can use that group's covariates from the fit.
        codes = new.codes(design.labels)
        if not (codes[wanted] == NEW).any():
            return np.where((codes == MISSING)[:, None], w, design.w[np.maximum(codes, 0)])
    raise ValueError(
        f"newdata has no column {absent[0]!r}. Rows of a new group, and the marginal model, take "
        f"their weights from the {spec.recipe.mixing_argument} covariates, so add it."
    )
