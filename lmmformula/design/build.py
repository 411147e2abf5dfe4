"""From a recipe and its table of columns to the checked design of a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_choice, some, warn
from lmmformula.design import censoring, frames, groups, limits, matching, rank, relations, weights
from lmmformula.design.columns import as_code, kind_of, labelled_numbers
from lmmformula.design.engines import Matrix
from lmmformula.design.factors import Factor
from lmmformula.design.other_rows import Trials
from lmmformula.design.reading import Reading, ordered_levels, settle_response
from lmmformula.design.recipe import MATRICES, TERMS, Recipe, none_missing, term_name
from lmmformula.design.relations import Relations
from lmmformula.design.response import Response
from lmmformula.design.weights import SurveyWeights
from lmmformula.exceptions import DataWarning

# The blocks of terms, and the arguments, whose columns a row must have to be used.
EVERYTHING = (
    *("response", "own", "common", "mixing", "random", "groups", "offset", "exposure"),
    *(*weights.ARGUMENTS, *censoring.ARGUMENTS, relations.OUTER),
)
_FEW_KEPT = 0.5  # to lose more of the rows to missing values is more likely a slip than a choice


@dataclass(frozen=True)
class Design:
    """The arrays of the rows that are kept, in the user's order, and the columns behind them."""

    response: Response
    x: Array  # rows x (component terms, then shared terms)
    z: Array  # rows x terms with a random effect; none for an intercept alone
    offset: Array | None
    codes: Array | None  # each row's cluster
    labels: pd.Index | None
    w: Array  # a row for each cluster or, without clusters, for each row
    table: pd.DataFrame  # the columns used, under `full_index`, since lags read dropped rows
    keep: Array
    full_index: pd.Index
    weights: Array | None = None  # of each row: its frequency, or its overall survey weight
    group_weights: Array | None = None  # of each row's group, if the user gave them
    relations: Relations | None = None  # of the clusters, if they share effects

    @property
    def index(self) -> pd.Index:
        return self.full_index[self.keep]

    def survey(self, recipe: Recipe) -> SurveyWeights | None:
        """Any survey weights, as the pseudo-likelihood takes them."""
        sampling = weights.by_kind(recipe, self.weights)[1]
        if sampling is None:
            return None
        found = weights.two_levels(sampling, self.group_weights, self.codes, recipe.weight_scaling)
        if self.relations is None or self.codes is None:
            return found
        return self.relations.scaled(found, self.codes, recipe.weight_scaling)

    def labelled(self, recipe: Recipe) -> matching.Labelled:
        """All the rows that were given, with their columns under the user's names."""
        named = {recipe.series_names.get(name, name): name for name in self.table}
        named |= {name: name for name in self.table}
        names = [name for name in named if not name.startswith("<")]
        return matching.Labelled(
            self.full_index, names, lambda name: self.table[named[name]].reset_index(drop=True)
        )

    def aligned(self, values: Any, argument: str) -> pd.Series:
        """A user's vector on the rows kept. It may cover the rows that were dropped, or not."""
        is_whole = np.ndim(values) > 0 and len(values) == len(self.keep)
        table = self.table if is_whole else self.table[self.keep]
        found = frames.aligned(values, frames.Frame(table), argument)
        return found[self.keep] if is_whole else found


def kept_rows(recipe: Recipe, table: pd.DataFrame, missing: str) -> Array:
    """Which rows have every value, and a weight above 0."""
    check_choice("missing", missing, ("drop", "raise"))
    absent = recipe.missing(table, *EVERYTHING)
    counts = {name: int(rows.sum()) for name, rows in absent.items()}
    where = ", ".join(f"{name!r} ({count} rows)" for name, count in counts.items() if count)
    if where and missing == "raise":
        raise ValueError(f"There are missing values in {where}. Fill them, or pass missing='drop'.")
    keep = none_missing(absent, len(table))
    if not keep.any():
        cause = f"values are missing in {where}" if where else "the data or their subset are empty"
        raise ValueError(f"No rows are left: {cause}. Check the data, or leave such columns out.")
    for argument in weights.ARGUMENTS if weights.argument_of(recipe) else ():
        if (values := weights.read(recipe, table, keep, argument)) is not None:
            keep[keep] = values > 0
        if not keep.any():
            name = weights.name_of(recipe, argument)
            raise ValueError(f"No rows are left: {name} is 0 in all of them.")
    return keep


def matrices(recipe: Recipe, table: pd.DataFrame, keep: Array) -> tuple[Matrix, Matrix, Matrix]:
    """The designs of the regressions, the mixing weights and the random effects, for these rows.

    A recipe that does not yet know the names of their columns learns them.
    """
    x, w, z = (recipe.matrix(table, keep, *blocks) for blocks in MATRICES)
    for block, matrix in (("own", x), ("common", x), ("mixing", w), ("random", z)):
        at = [j for j, term in enumerate(matrix.terms) if term in recipe.terms[block]]
        recipe.names.setdefault(block, [matrix.names[j] for j in at])
        recipe.column_terms.setdefault(block, [term_name(matrix.terms[j]) for j in at])
    return x, w, z


def assemble(recipe: Recipe, table: pd.DataFrame, keep: Array) -> Design:
    """The arrays for these rows, by a recipe whose factors have been learnt."""
    x, w, z = matrices(recipe, table, keep)
    codes, labels, covariates = None, None, w.values
    related = None
    if names := recipe.inputs.get("groups"):
        shown = [recipe.series_names.get(name, name.replace("<groups>", "group")) for name in names]
        codes, labels = groups.encode([table[name][keep] for name in names], shown)
        terms = recipe.column_terms["mixing"]
        covariates = groups.cluster_level(covariates, terms, codes, labels, recipe.mixing_argument)
        related = relations.read(recipe, table[keep], codes, labels) if recipe.is_related else None
    row_weights = weights.read(recipe, table, keep)
    if row_weights is not None and weights.argument_of(recipe) == weights.FREQUENCY:
        name = weights.name_of(recipe)
        limits.check_frequencies(row_weights.sum(), len(x.names), name, codes is not None)
    response = censoring.read_response(recipe, table, keep)
    censoring.check_sampled(recipe, response, table.index[keep])
    return Design(
        response=response,
        x=x.values,
        z=z.values,
        offset=recipe.offset(table, keep),
        codes=codes,
        labels=labels,
        w=covariates,
        table=table,
        keep=keep,
        full_index=table.index,
        weights=row_weights,
        group_weights=None if codes is None else weights.read_groups(recipe, table, keep, codes),
        relations=related,
    )


def learn(recipe: Recipe, table: pd.DataFrame, missing: str, reading: Reading) -> Design:
    """Teach a new recipe its levels, states and types from `table`, and check the design."""
    recipe.counts = reading.counts
    recipe.support = reading.support
    recipe.bounds = {
        name: float(recipe.rounded(np.array(at))) for name, at in recipe.bounds.items()
    }
    keep = kept_rows(recipe, table, missing)
    for factor in recipe.factors_of("response"):
        rows = keep & recipe.has_value(factor, table) if recipe.interval else keep
        _learn_factor(recipe, factor, table, rows, reading)
    settle_response(recipe, reading.binomial)
    complete_rows, keep = keep, censoring.informative_rows(recipe, table, keep)
    for factor in recipe.factors.values():
        if factor.name not in recipe.response:
            _learn_factor(recipe, factor, table, keep, reading)
    used = recipe.columns_of("response", *TERMS)
    recipe.kinds = {name: kind_of(table[name]) for name in used}
    computed = [f for f in recipe.factors.values() if not f.is_bare]
    read = [name for factor in computed for name in factor.columns.values()]
    recipe.types = {name: pd.Series(dtype=table[name].dtype) for name in read}
    design = assemble(recipe, table, keep)
    censoring.check_informative(recipe, design.response)
    _check_varies(recipe, design, reading)
    check_columns(recipe, design)
    if keep.mean() < _FEW_KEPT:
        complete = recipe.complete(table, *EVERYTHING)  # a weight of 0 drops its row on purpose
        complete = complete & (keep | ~complete_rows)
        if complete.mean() < _FEW_KEPT:
            dropped = f"{(~complete).sum()} of {len(keep)} rows"
            warn(f"{dropped} have missing values and are dropped.", DataWarning)
    return design


def _learn_factor(
    recipe: Recipe, factor: Factor, table: pd.DataFrame, rows: Array, reading: Reading
) -> None:
    if not rows.any():
        return
    value = Trials(factor, table, recipe.scope).after_dropping(rows)
    factor.learn_levels(value)
    if reading.ordered and factor.name == recipe.response_name:
        recipe.levels = ordered_levels(factor, value)
    if factor.levels is not None and isinstance(value, pd.Series):
        _check_labelled(recipe, factor, value, reading)


def _check_labelled(recipe: Recipe, factor: Factor, value: pd.Series, reading: Reading) -> None:
    """A factor without C() may be a number in which a file's value labels replace some values."""
    if not (said := labelled_numbers(value, factor.name)):
        return
    if factor.name not in recipe.response:
        warn(
            f"{said} As it is, each of its {value.nunique()} values is a category. If you mean "
            f"that, write C({as_code(factor.name)}).",
            DataWarning,
        )
    elif not (reading.ordered or (reading.binomial and value.nunique() == 2)):
        raise ValueError(f"The response {said}")


def _check_varies(recipe: Recipe, design: Design, reading: Reading) -> None:
    response = design.response
    tried = response[response.trials > 0]
    shares = tried.y / tried.trials
    has_both_outcomes = ((tried.trials > 1) & (shares > 0) & (shares < 1)).any()
    if len(shares) and (np.ptp(shares) > 0 or has_both_outcomes):
        return
    below, above = np.isinf(tried.ends)
    if not (below.any() and above.any()):
        raise ValueError(
            f"The response {recipe.response_name!r} is constant in the {len(response)} rows used, "
            "so there is nothing to fit. Check the column, the subset and the missing values."
        )
    if reading.has_scale and (design.offset is None or np.ptp(design.offset) == 0):
        raise ValueError(
            f"The response {recipe.response_name!r} says only on which side of {tried.y[0]:g} each "
            "row lies, which cannot tell the coefficients from the family's scale. Use "
            "family='binomial' for the side, or Interval('exponential'), whose scale is fixed."
        )


def check_columns(recipe: Recipe, design: Design) -> None:
    """Refuse columns whose coefficients could not be told apart."""
    columns = recipe.names["own"] + recipe.names["common"]
    if len(set(columns)) < len(columns):
        raise ValueError(
            f"Two columns of the design share a name: {some(columns, 20)}. Rename one."
        )
    argument = "formula" if recipe.formulas else "exog"
    for number, own in enumerate(recipe.component_names, 1):
        names = own + recipe.names["common"]
        x = design.x[:, [columns.index(name) for name in names]]
        rank.check_rank(x, names, f"{argument} with component {number}")
    if not recipe.component_names:
        rank.check_rank(design.x, columns, argument)
    if recipe.terms["random"]:
        argument = "re_formula" if recipe.formulas else "exog_re"
        rank.check_rank(design.z, recipe.names["random"], argument)
    unit = "rows" if design.codes is None else "clusters"
    rank.check_rank(design.w, recipe.names["mixing"], recipe.mixing_argument, unit)
