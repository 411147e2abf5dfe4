"""Small changes to a specification: as the arguments to type, and as the model that they give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula.design import build, formulas
from lmmformula.design.build import Design
from lmmformula.design.compiler import Compiler
from lmmformula.design.engines import ENGINES, Terms
from lmmformula.design.factors import Factor
from lmmformula.design.frames import Frame
from lmmformula.design.recipe import Recipe, term_name
from lmmformula.design.syntax import Reader, spelt_as_factor, spelt_in_call, split_random
from lmmformula.families import BoxCox
from lmmformula.families.distribution import Distribution
from lmmformula.families.lookup import as_family
from lmmformula.records.checks import check_effects, check_rows
from lmmformula.records.specification import Specification, effects_of

_MANY_COLUMNS = 4  # of one factor
_MOST_PERIODS = 60  # that get an effect each; more get a trend


def written(recipe: Recipe, name: str) -> str:
    """A term of the model, or a column that it does not use, as a formula must write it."""
    terms = {term_name(term): term for block in recipe.terms.values() for term in block}
    texts = []
    for factor in terms.get(name, (name,)):
        if factor in recipe.factors:
            is_column = factor in recipe.factors[factor].columns.values()
            texts.append(spelt_as_factor(factor, is_column, recipe.engine))
        else:
            texts.append(spelt_in_call(factor, recipe.engine))
    return ":".join(texts)


def _is_c(factor: Factor) -> bool:
    """Whether the factor is a call of C()."""
    return factor.code.startswith("C(")


def shareable(spec: Specification) -> dict[str, Array]:
    """The columns of each term that every regression has for itself, but for the intercept."""
    terms = np.array(spec.recipe.column_terms["own"])
    if spec.listed or not spec.recipe.formulas or spec.kind == "RandomIntercept":
        return {}
    return {str(t): np.flatnonzero(terms == t) for t in dict.fromkeys(terms) if t != "Intercept"}


def large_factors(spec: Specification) -> dict[str, Array]:
    """Those of them that are a factor with many levels."""
    recipe = spec.recipe
    coded = {
        term_name(term)
        for term in recipe.terms["own"]
        if any(recipe.factors[name].levels is not None for name in term)
    }
    return {t: at for t, at in shareable(spec).items() if t in coded and len(at) >= _MANY_COLUMNS}


def slope_columns(spec: Specification) -> dict[str, Array]:
    """The values of each term of one column that has no random slope yet, and of the periods."""
    recipe, design, periods = spec.recipe, spec.require_data("This"), spec.periods
    terms = recipe.column_terms["own"] + recipe.column_terms["common"]
    found = {term: design.x[:, j] for j, term in enumerate(terms) if terms.count(term) == 1}
    coded = [[*f.columns.values()] for f in recipe.factors_of("own", "common") if _is_c(f)]
    if periods and periods.values is not None and [periods.name] in coded:
        found[periods.name] = periods.values
    if not recipe.formulas and ("const" not in found or spec.effects.has_terms):
        return {}
    taken = {"Intercept", "const", *spec.effects.columns.terms}
    return {term: values for term, values in found.items() if term not in taken}


@dataclass(frozen=True, kw_only=True)
class Change:
    """By default, nothing is changed."""

    family: str = ""
    inflate: bool = False  # add a point mass at 0
    shared: tuple[str, ...] = ()  # terms to make common to the components
    periods: bool = False  # add effects of the panel's periods
    intercept: bool = False  # add a random one
    slope: str = ""  # the term to give a random slope, beside an intercept
    beside_slopes: bool = False  # add a random intercept to random slopes that have none
    new_own: tuple[str, ...] = ()  # terms, as they are typed, to add to every component
    new_shared: tuple[str, ...] = ()  # the same, with one coefficient for all
    common_shape: bool = False

    def __or__(self, other: "Change") -> "Change":
        """Both changes, or this one where they compete."""
        slope = self.slope or other.slope
        return Change(
            family=self.family or other.family,
            inflate=self.inflate or other.inflate,
            shared=tuple(dict.fromkeys(self.shared + other.shared)),
            periods=self.periods or other.periods,
            intercept=(self.intercept or other.intercept) and not slope,
            slope=slope,
            beside_slopes=self.beside_slopes or other.beside_slopes,
            new_own=tuple(dict.fromkeys(self.new_own + other.new_own)),
            new_shared=tuple(dict.fromkeys(self.new_shared + other.new_shared)),
            common_shape=self.common_shape or other.common_shape,
        )

    @property
    def has_effects(self) -> bool:
        """Whether the change adds a random effect."""
        return bool(self.intercept or self.slope or self.beside_slopes)

    def _random_formula(self, recipe: Recipe, present: str | None) -> str:
        """The formula of the random terms after the change. `present` is the one before it."""
        if self.beside_slopes:
            terms = [written(recipe, term_name(term)) for term in recipe.terms["random"]]
            present = _extended("~ 1", terms)
        return _extended(present, [written(recipe, self.slope)] if self.slope else [])

    def _formulas(self, spec: Specification) -> dict[str, str]:
        """The formulas that the change replaces or adds, by their arguments."""
        recipe = spec.recipe
        if not recipe.formulas:
            return {}
        main, random = split_random(recipe.formulas["formula"])
        main = main.strip()
        for_all = [*self.new_shared, *([_period_term(spec)] if self.periods else [])]
        shared = [written(recipe, term) for term in self.shared]
        new_main = " + ".join([main, *self.new_own])
        if spec.kind == "RandomIntercept":
            new_main = " + ".join([new_main, *for_all])
        else:
            shared = list(dict.fromkeys(shared + for_all))
        texts = {}
        if shared:
            texts["common"] = _extended(recipe.formulas.get("common"), shared)
            # Beside other terms, common= shares the intercept only if the formula has none.
            if recipe.terms["common"] == [()] and recipe.levels is None:
                texts["common"] = _extended("~ 1", shared)
                new_main += " - 1"
        has_new_effects = self.slope or self.beside_slopes
        if has_new_effects and not random:
            texts["re_formula"] = self._random_formula(recipe, recipe.formulas.get("re_formula"))
        if new_main != main or (random and has_new_effects):
            texts["formula"] = new_main
            if random:
                terms = self._random_formula(recipe, random.formula).lstrip("~ ")
                bar = "||" if spec.effects.covariance == "diagonal" else "|"
                random = random.for_groups(recipe.inputs["groups"])
                groups, *outer = (
                    ":".join(spelt_in_call(name, recipe.engine) for name in level)
                    for level in (random.groups, *random.outer)
                )
                texts["formula"] += f" + ({terms} {bar} {groups})"
                texts["formula"] += "".join(f" + (1 | {level})" for level in outer)
        return texts

    def arguments(self, spec: Specification) -> str:
        """What to type, in place of the arguments of the same names."""
        recipe = spec.recipe
        given: dict[str, object] = dict(self._formulas(spec))
        is_in_formula = split_random(recipe.formulas.get("formula", ""))[1] is not None
        is_intercept = spec.effects and not (is_in_formula or recipe.terms["random"])
        if self.slope and is_intercept and spec.kind != "RandomIntercept":
            given["random_intercept"] = False
            given |= {} if spec.effects.is_shared else {"re_cov": "by_component"}
        given |= {"family": self.family} if self.family else {}
        given |= {"inflate": 0} if self.inflate else {}
        given |= {"random_intercept": True} if self.intercept else {}
        given |= {"common_shape": True} if self.common_shape else {}
        typed = [f"{name}={value!r}" for name, value in given.items()]
        if self.slope and not recipe.formulas:
            at = [spec.exog_names.index(name) for name in ("const", self.slope)]
            typed.append(f"exog_re=model.exog[:, {at}]")
        return ", ".join(typed)

    def applied(self, spec: Specification, candidates: list[int]) -> Specification | None:
        """The changed model at these numbers of regressions; None if it would be refused.

        Its terms are parsed from the very text that `arguments` gives, so the two cannot differ.
        """
        family = as_family(self.family) if self.family else spec.family
        auto_power = () if self.family else spec.auto_power
        if self.family == "boxcox":  # whoever fits the model puts the likeliest power for this one
            family = BoxCox(power=0.0)
            auto_power = (0,)
        common_shape = spec.common_shape or self.common_shape
        lacks_shape = common_shape and (self.family or self.common_shape) and not family.shape_names
        has_exposure = "exposure" in spec.recipe.inputs
        if lacks_shape or (has_exposure and not Distribution(family).takes_exposure):
            return None
        try:
            recipe, design = self._recoded(spec)
            recipe = replace(recipe, inflate=0.0) if self.inflate else recipe
            has_effects = bool(spec.effects) or self.has_effects
            changed = Specification.of(
                kind=spec.kind,
                family=family,
                recipe=recipe,
                design=design,
                candidates=candidates,
                effects=effects_of(recipe, design, has_effects, spec.effects.covariance),
                listed=spec.listed,
                common_shape=common_shape,
                auto_power=auto_power,
            )
            check_rows(changed, by_cluster=changed.mixing.shares_label)
            if has_effects:
                check_effects(changed)
        except ValueError:
            return None
        return changed

    def _terms(self, spec: Specification, reader: Reader) -> tuple[dict[str, Terms], list[Terms]]:
        """The changed model's terms by block, and each listed component's own."""
        recipe = spec.recipe
        if not recipe.formulas:
            return recipe.terms | {"random": [("const",), (self.slope,)]}, recipe.component_terms
        texts = recipe.formulas | self._formulas(spec)
        further = [text for argument, text in texts.items() if argument.startswith("component ")]
        reading = replace(spec.distribution.reading, common_cuts=spec.common_shape)
        _, own, shared, listed = formulas.read_regressions(
            reader, texts["formula"], texts.get("common"), further, reading
        )
        terms = recipe.terms | {"own": own, "common": shared}
        if self.slope or self.beside_slopes:
            random = split_random(texts["formula"])[1]
            terms["random"] = reader.one_sided(
                random.formula if random else texts["re_formula"], ""
            )
        return terms, list(listed.values())

    def can_be_read(self, spec: Specification) -> bool:
        """Whether the changed formulas parse, and their new terms can be evaluated.

        It is far quicker than `applied`, and enough for a column that is known to be independent.
        """
        try:
            self._recipe(spec, _with_periods(spec))
        except ValueError:
            return False
        return True

    def _recipe(self, spec: Specification, table: pd.DataFrame) -> Recipe:
        """The recipe with the changed terms, whose new factors are learnt from `table`."""
        recipe = spec.recipe
        design = spec.require_data("alternatives")
        reader = Reader(recipe.engine)
        terms, component_terms = self._terms(spec, reader)
        compiler = Compiler(Frame(table), recipe.context, ENGINES[recipe.engine].transforms)
        factors = dict(recipe.factors)
        for name in {name for block in terms.values() for term in block for name in term}:
            if name not in factors:
                factors[name] = factor = compiler.compile(name, name in reader.bare)
                factor.learn_levels(factor.evaluate(table, design.keep, recipe.scope))
        return replace(
            recipe,
            terms=terms,
            factors=factors,
            component_terms=component_terms,
            names={},
            column_terms={},
            component_names=[],
        )

    def _recoded(self, spec: Specification) -> tuple[Recipe, Design]:
        """The recipe with the changed terms, and the fit's rows as it codes them."""
        design = spec.require_data("alternatives")
        new_terms = self.new_own + self.new_shared
        if not (self.shared or self.periods or self.slope or self.beside_slopes or new_terms):
            return spec.recipe, design
        table = _with_periods(spec)
        recipe = self._recipe(spec, table)
        x, _, z = build.matrices(recipe, table, design.keep)
        design = replace(design, x=x.values, z=z.values, table=table)
        build.check_columns(recipe, design)
        return recipe, design


def adding_intercept(spec: Specification) -> Change | None:
    """The change that gives the groups a random intercept; None without groups, or with one."""
    if spec.labels is None or (spec.effects and not spec.effects.has_factor):
        return None
    if not spec.effects:
        return Change(intercept=True)
    z = spec.require_data("This").z
    has_level = np.allclose(z @ np.linalg.lstsq(z, np.ones(len(z)), rcond=None)[0], 1.0)
    return None if has_level or not spec.recipe.formulas else Change(beside_slopes=True)


def takes_periods(spec: Specification) -> bool:
    """Whether the rows have periods that can enter a formula: as dummies, or else as a trend."""
    if spec.periods is None or not spec.recipe.formulas:
        return False
    return spec.periods.values is not None or spec.periods.codes.max() < _MOST_PERIODS


def with_columns(spec: Specification, columns: Mapping[str, Array]) -> Specification:
    """The same model with these further columns in its table, so that a change may use them.

    Each has a value for every row of the fit.
    """
    design = spec.require_data("alternatives")
    table = design.table.copy(deep=False)
    for name, values in columns.items():
        column = np.full(len(design.keep), np.nan)
        column[design.keep] = values
        table[name] = column
    return replace(spec, design=replace(design, table=table))


def _extended(formula: str | None, terms: list[str]) -> str:
    """A one-sided formula with these terms added to it, or of them alone if there is none."""
    return " + ".join([formula.strip(), *terms]) if formula else "~ " + " + ".join(terms)


def _period_term(spec: Specification) -> str:
    """The term for the panel's periods: a factor or, if they are very many, a trend."""
    assert spec.periods is not None
    name, codes, values = spec.periods
    name = spelt_in_call(name, spec.recipe.engine)
    return name if codes.max() >= _MOST_PERIODS and values is not None else f"C({name})"


def _with_periods(spec: Specification) -> pd.DataFrame:
    """The fit's table, with the column of the periods even if the model does not use it."""
    design = spec.require_data("alternatives")
    if spec.periods is None or spec.periods.name in design.table:
        return design.table
    name, codes, values = spec.periods
    wider = with_columns(spec, {name: codes if values is None else values})
    return wider.require_data("alternatives").table


def adding_dummies(spec: Specification, name: str) -> Change | None:
    """The change that adds shared dummies for the column `name`; None if there is no formula."""
    term = f"C({spelt_in_call(name, spec.recipe.engine)})"
    return Change(new_shared=(term,)) if spec.recipe.formulas else None


def to_box_cox(spec: Specification) -> Change | None:
    """The change from a plain normal or lognormal family to Box-Cox; None if that is unsuitable.

    The response must be positive, and not a log already. An offset would change its scale.
    """
    design = spec.require_data("alternatives")
    is_normal = spec.family.name in ("gaussian", "lognormal") and not spec.listed
    is_plain = spec.distribution.base is spec.family and design.offset is None
    y = design.response.y
    is_positive = (y[y != spec.recipe.inflate] > 0).all() and not spec.recipe.response_is_log
    return Change(family="boxcox") if is_normal and is_plain and is_positive else None


def relating(
    spec: Specification, *, outer: str = "", spatial: Sequence[str] = (), metric: str = "euclidean"
) -> str:
    """What to type for the further `outer` level, or else for a field at the columns `spatial`.

    It is empty if this model can have no effects that its groups share.
    """
    recipe = spec.recipe
    effects = spec.effects
    if effects and not effects.is_shared:
        return ""
    if effects.has_factor and (adding_intercept(spec) or not spec.is_normal):
        return ""
    if not (effects or Change(intercept=True).applied(spec, [len(spec.families)])):
        return ""
    if not recipe.formulas:
        return "passing its values as outer_groups" if outer else "passing the positions as spatial"
    if not outer:
        given = f"spatial={list(spatial)!r}"
        return given if metric == "euclidean" else f"{given}, spatial_metric={metric!r}"
    formula = recipe.formulas["formula"]
    if (random := split_random(formula)[1]) and random.outer:
        return f"formula={f'{formula} + (1 | {spelt_in_call(outer, recipe.engine)})'!r}"
    present = [level[0] if len(level) == 1 else level for level in recipe.outer_levels]
    if any(name.startswith("<") for level in recipe.outer_levels for name in level):
        return "adding its values to outer_groups"
    return f"outer_groups={[*present, outer] if present else outer!r}"
