"""What a model is: its kind, family, formulas and data. Models and results both hold one."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._numerics import numerics
from lmmformula._typing import EffectsCovariance
from lmmformula.design import limits, weights
from lmmformula.design.build import Design
from lmmformula.design.periods import Periods
from lmmformula.design.recipe import Recipe
from lmmformula.design.relations import Relations
from lmmformula.design.response import Response
from lmmformula.design.source import Source, WholeSample
from lmmformula.families import Family
from lmmformula.families.distribution import Distribution
from lmmformula.families.mass import PointMass, Restricted
from lmmformula.families.ordered import on_levels
from lmmformula.likelihood.blocks.shared import SharedBlock
from lmmformula.likelihood.components.spec import ComponentSpec
from lmmformula.likelihood.layout import Layout
from lmmformula.likelihood.mixing import Dirichlet, Grouped, Independent, Mixing
from lmmformula.likelihood.names import Columns
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.pooled import pooled
from lmmformula.likelihood.problem import layout_of
from lmmformula.likelihood.random_effects import RandomEffects
from lmmformula.likelihood.random_effects.effects import INTERCEPT_ALONE
from lmmformula.likelihood.random_effects.intercept_term import InterceptTerm
from lmmformula.likelihood.standardise import Standardised
from lmmformula.records import criteria
from lmmformula.records.cutpoints import INTERCEPT, with_cutpoints
from lmmformula.records.row_marks import RowMarks

Kind = Literal["LatentMixture", "GlobalMixture", "LocalMixture", "RandomIntercept"]

TOO_LARGE = "too large for the data"


def _check_response(families: tuple[Family, ...], recipe: Recipe, response: Response) -> None:
    """Refuse rows that no component can have made."""
    *others, last = map(Distribution, families)
    excused = response.holds(recipe.inflate, last.family.discrete)
    for other in others:
        excused |= other.can_make(response)
    last.check(response, recipe.response_name, excused)


def _is_intercept_term(recipe: Recipe, design: Design | None) -> bool:
    """Return whether the only random term is the intercept, or an array's constant of ones."""
    if recipe.formulas:
        return recipe.terms["random"] == [()]
    # A fit without its data is not estimated again, and predicts alike as a term of either kind.
    is_ones = design is not None and bool((design.z == 1).all())
    return recipe.names["random"] == ["const"] and is_ones


def effects_of(
    recipe: Recipe, design: Design | None, intercept: bool, covariance: EffectsCovariance
) -> RandomEffects:
    """Return the recipe's random terms or, without any, an `intercept` alone.

    An intercept is estimated in one way, whether or not it is written as a term.
    """
    if not recipe.terms["random"]:
        return (
            RandomEffects(columns=INTERCEPT_ALONE, covariance=covariance)
            if intercept
            else RandomEffects()
        )
    columns = Columns(tuple(recipe.names["random"]), tuple(recipe.column_terms["random"]))
    first = int(recipe.inflate is not None)
    if _is_intercept_term(recipe, design):
        return InterceptTerm(columns=columns, covariance=covariance, first=first)
    return RandomEffects(columns=columns, covariance=covariance, has_factor=True, first=first)


@dataclass(frozen=True, kw_only=True, eq=False)
class Specification:
    kind: Kind
    family: Family  # if components are listed, that of the last
    recipe: Recipe
    candidates: tuple[int, ...]  # for K, which here counts a point mass too; see `counted`
    design: Design | None  # None once the data are removed; what follows stays
    labels: pd.Index | None  # of the groups
    sizes: Array | None  # of the groups
    n_rows: int
    nobs: int  # the sample size, as BIC counts it: `n_rows`, or the sum of their frequencies
    n_dropped: int
    weights_vary: bool = False  # the sampling weights vary within groups
    mean_weight: float = 1.0  # of the rows' W w, as `SurveyWeights` has them
    # Kish's, of those weights: the factor by which they inflate the chance gains in likelihood.
    design_effect: float = 1.0
    effects: RandomEffects
    relations: Relations | None = None  # of the groups, if they share effects
    listed: tuple[Family, ...] = ()  # each regression's family, if components are listed
    common_shape: bool = False
    n_censored: int = 0  # counted as `nobs` is
    auto: bool = False  # the candidates are tried in turn, only while they pay
    # The places in `families` of those whose Box-Cox power was chosen from the data. They share it.
    auto_power: tuple[int, ...] = ()
    removed_rows: RowMarks | None = None  # None too in files of format 1
    periods: Periods | None = None  # found in the user's table; not saved
    source: Source | None = None  # that table, whose other columns may be named later; not saved
    # Holds `standardised` and `pooled` once made, for this and every copy with the same data.
    memo: dict[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(
        cls,
        *,
        kind: Kind,
        family: Family,
        recipe: Recipe,
        design: Design,
        candidates: Iterable[int] | Literal["auto"],
        effects: RandomEffects,
        listed: tuple[Family, ...],
        common_shape: bool,
        auto_power: tuple[int, ...] = (),
    ) -> Self:
        """`candidates` count the regressions, as the user does."""
        if recipe.levels is not None:
            family = on_levels(family, recipe.level_values)
            listed = tuple(on_levels(each, recipe.level_values) for each in listed)
        _check_response(listed or (family,), recipe, design.response)
        repeats = weights.by_kind(recipe, design.weights)[0]
        survey = design.survey(recipe)
        counts = range(1, limits.MAX_COMPONENTS + 1) if isinstance(candidates, str) else candidates
        censored = design.response.is_censored
        return cls(
            kind=kind,
            family=family,
            recipe=recipe,
            candidates=tuple(k + (recipe.inflate is not None) for k in counts),
            design=design,
            labels=design.labels,
            sizes=None if design.codes is None else np.bincount(design.codes, repeats).astype(int),
            n_rows=len(design.response),
            nobs=len(design.response) if repeats is None else int(repeats.sum()),
            n_dropped=int((~design.keep).sum()),
            weights_vary=survey is not None and survey.powers is not None,
            mean_weight=1.0 if survey is None else survey.mean,
            design_effect=1.0 if survey is None else survey.design_effect,
            effects=effects,
            relations=design.relations,
            listed=listed,
            common_shape=common_shape,
            n_censored=int(censored.sum() if repeats is None else repeats[censored].sum()),
            auto=candidates == "auto",
            auto_power=auto_power,
        )

    def at(self, n_components: int) -> Self:
        return replace(self, candidates=(n_components,), auto=False)

    def on(self, design: Design) -> Self:
        return self.of(
            kind=self.kind,
            family=self.family,
            recipe=self.recipe,
            design=design,
            candidates=map(self.counted, self.candidates),
            effects=self.effects,
            listed=self.listed,
            common_shape=self.common_shape,
            auto_power=self.auto_power,
        )

    def without_data(self) -> Self:
        marks = self.row_marks()
        return replace(self, design=None, removed_rows=marks, periods=None, source=None, memo={})

    def row_marks(self) -> RowMarks | None:
        if self.design is None:
            return self.removed_rows
        return RowMarks.of(self.design, self.atom, self.design.survey(self.recipe))

    def require_data(self, purpose: str) -> Design:
        if self.design is None:
            cure = "Use results.apply(data) to supply rows, or pass newdata to a prediction."
            if self.kind == "LocalMixture":
                cure = "Pass newdata to a prediction, or fit the model again."
            raise ValueError(
                f"{purpose} needs the rows of the fit, which remove_data() removed. {cure}"
            )
        return self.design

    def whole_sample(self, purpose: str) -> WholeSample:
        """Return the rows that the user gave, from which to read further columns."""
        design = self.require_data(purpose)
        return WholeSample(recipe=self.recipe, design=design, source=self.source)

    @property
    def weighting(self) -> str | None:
        """The kind of weights that the rows have, if any, as `weights.argument_of` names it."""
        return weights.argument_of(self.recipe)

    def effective(self, llf: float) -> float:
        """As the criteria take it: with sampling weights that sum to the effective sample size."""
        return llf / (self.mean_weight * self.design_effect)

    @property
    def n_units(self) -> int:
        """Of those that have a class: the groups where each has one label, or else the rows."""
        return (
            self.nobs if self.labels is None or self.kind != "GlobalMixture" else len(self.labels)
        )

    def size_for(self, criterion: str) -> int:
        """The N of that criterion."""
        if criterion != "bic_groups":
            return self.n_units if criterion == "sabic" else self.nobs
        if self.labels is None:
            raise ValueError("bic_groups counts the groups, and this model has none. Use bic.")
        return len(self.labels)

    def cost_of_parameter(self, criterion: str) -> float | None:
        """In the search's log-likelihood, whose sampling weights have a mean of 1."""
        cost = criteria.cost_of_parameter(criterion, self.size_for(criterion))
        return cost and cost * self.design_effect

    def criterion(self, name: str, llf: float, n_params: int) -> float:
        return criteria.BY_NAME[name](self.effective(llf), n_params, self.size_for(name))

    @property
    def n_powers(self) -> int:
        """1 if a Box-Cox power was chosen. The criteria count it, though `params` lacks it."""
        return int(bool(self.auto_power))

    @property
    def n_masses(self) -> int:
        return int(self.recipe.inflate is not None)

    @property
    def atom(self) -> float | None:
        """The value at which a response that otherwise has a density has a probability."""
        return None if self.family.discrete else self.recipe.inflate

    def counted(self, k: int) -> int:
        """So many components as the user counts them: without a point mass."""
        return k - self.n_masses

    @property
    def families(self) -> tuple[Family, ...]:
        """Of the kinds of regression."""
        return self.listed or (self.family,)

    @property
    def is_normal(self) -> bool:
        """Whether every regression is a normal one of the response, or of a transform of it."""
        none = Response(y=np.empty(0), trials=np.empty(0))
        return all(
            each.base is each.family and each.normal_response(none) is not None
            for each in map(Distribution, self.families)
        )

    @property
    def description(self) -> str:
        names = [Distribution(family).description for family in self.families]
        return ", ".join(names) if len(set(names)) > 1 else names[0]

    @property
    def n_components(self) -> int | list[int] | Literal["auto"]:
        """As the user gave it."""
        if self.auto:
            return "auto"
        counts = [self.counted(k) for k in self.candidates]
        return counts[0] if len(counts) == 1 else counts

    @property
    def reported_columns(self) -> list[int]:
        """Those of the design, less an intercept that stands for a cutpoint."""
        terms = self.recipe.column_terms["own"] + self.recipe.column_terms["common"]
        return [j for j, t in enumerate(terms) if self.recipe.levels is None or t != INTERCEPT]

    @property
    def exog_names(self) -> list[str]:
        names = self.recipe.names["own"] + self.recipe.names["common"]
        return [names[j] for j in self.reported_columns]

    @property
    def distribution(self) -> Distribution:
        return Distribution(self.family)

    @property
    def mixing(self) -> Mixing:
        if self.kind == "LatentMixture":
            return Dirichlet()
        return Independent() if self.labels is None else Grouped()

    def columns(self, block: Literal["own", "common", "mixing"]) -> Columns:
        names, terms = self.recipe.names[block], self.recipe.column_terms[block]
        return Columns(names=tuple(names), terms=tuple(terms))

    @property
    def components(self) -> tuple[ComponentSpec, ...]:
        """The kinds of component, in order. K repeats the last."""
        names, terms = self.columns("own")
        mass = self.recipe.inflate
        kinds = []
        if mass is not None:
            point = PointMass.at(mass, self.family.discrete)
            kinds.append(ComponentSpec(distribution=point, columns=Columns(), positions=()))
        is_alike = all(self.distribution.is_like(Distribution(each)) for each in self.families)
        is_alone = is_alike and mass is None
        for family, own in zip(
            self.families, self.recipe.component_names or [[*names]], strict=True
        ):
            at = tuple(map(names.index, own))
            kinds.append(
                ComponentSpec(
                    distribution=Distribution(family) if is_alone else Restricted(family, mass),
                    columns=Columns(names=tuple(own), terms=tuple(terms[j] for j in at)),
                    positions=at,
                    common_shape=self.common_shape,
                )
            )
        return tuple(kinds)

    def layout(self, n_components: int) -> Layout:
        kinds = tuple(spec.own for spec in self.components)
        common, mixing = self.columns("common"), self.columns("mixing")
        shared = SharedBlock.of(self.relations)
        layout = layout_of(
            kinds, common, mixing, self.mixing.logit, n_components, self.effects, shared
        )
        return layout if self.recipe.levels is None else with_cutpoints(layout)

    @property
    def standardised(self) -> Standardised:
        if not self.memo:
            design = self.require_data("This")
            with numerics():
                self.memo["standardised"] = Standardised.of(
                    design,
                    self.components,
                    self.mixing,
                    common_columns=self.columns("common"),
                    mixing_columns=self.columns("mixing"),
                    effects=self.effects,
                    repeats=weights.by_kind(self.recipe, design.weights)[0],
                    survey=design.survey(self.recipe),
                )
        return self.memo["standardised"]

    @property
    def population_weights(self) -> Array:
        """What each row of the standardised problem counts for in an average over the population.

        That is its frequency, or its overall survey weight over their mean. The likelihood's own
        weights differ, since they are scaled within groups.
        """
        sampling = weights.by_kind(self.recipe, self.require_data("This").weights)[1]
        if sampling is None:
            return self.standardised.problem.row_weights
        return sampling[self.standardised.rows] / sampling.mean()

    @property
    def pooled(self) -> Params:
        """One component of each kind, fitted to all the rows, in standardised coordinates."""
        if "pooled" not in self.memo:
            with numerics():
                self.memo["pooled"] = pooled(self.standardised.problem)
        return self.memo["pooled"]

    @property
    def barred(self) -> Array:
        """Kinds of component x rows: whether the kind cannot have made the row."""
        response = self.require_data("This").response
        return np.array([kind.distribution.barred(response) for kind in self.components])

    @property
    def n_split_clusters(self) -> int:
        """How many clusters have rows that no one component can all have made."""
        if (codes := self.require_data("This").codes) is None:
            return 0
        return int(np.all([np.bincount(codes, rows) > 0 for rows in self.barred], axis=0).sum())

    def refuse_split_clusters(self) -> None:
        if n_split := self.n_split_clusters:
            raise ValueError(
                f"groups: GlobalMixture puts a whole cluster in one component, but in {n_split} "
                "clusters no one component can give all the values of "
                f"{self.recipe.response_name!r}, as when only some are at inflate. Use "
                "LatentMixture, or leave groups out and cluster the errors."
            )

    def why_unfit(self, n_components: int) -> str | None:
        """Why so many components cannot be fitted, if they cannot."""
        if self.kind == "RandomIntercept":  # which has no fewer components to fall back on
            return None
        size = self.layout(n_components).size
        if size > limits.MAX_PARAMS:
            return f"past the limit of {limits.MAX_PARAMS} parameters"
        units = self.nobs if self.labels is None else len(self.labels)
        too_few_clusters = self.mixing.shares_label and n_components > units
        # A spread needs a row to spare. A Poisson or binomial regression may be saturated.
        has_spread = not self.recipe.counts or size > len(self.exog_names)
        return TOO_LARGE if size + has_spread > self.nobs or too_few_clusters else None
