"""Small changes to a specification: as the arguments to type, and as the model that they give."""

from dataclasses import dataclass, replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.build import Design
from lmmformula.design.rank import check_rank
from lmmformula.design.recipe import Recipe, term_name
from lmmformula.design.syntax import split_random
from lmmformula.families.lookup import as_family
from lmmformula.likelihood.names import Columns
from lmmformula.likelihood.random_effects import RandomEffects
from lmmformula.likelihood.random_effects.effects import INTERCEPT_ALONE
from lmmformula.records.checks import check_effects, check_rows
from lmmformula.records.specification import Specification

_MANY_COLUMNS = 4  # of one factor
_MOST_PERIODS = 60  # that get an effect each; more get a trend


def _spelt(recipe: Recipe, name: str) -> str:
    """A factor, or a column, as a formula must write it."""
    is_code = name in recipe.factors and not recipe.factors[name].is_bare
    if is_code or name.isidentifier():
        return name
    return f"Q({name!r})" if recipe.engine == "patsy" else f"`{name}`"


def _written(recipe: Recipe, name: str) -> str:
    """The same for a term."""
    terms = {term_name(term): term for block in recipe.terms.values() for term in block}
    return ":".join(_spelt(recipe, factor) for factor in terms.get(name, (name,)))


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
    if periods and periods.values is not None and f"C({periods.name})" in terms:
        found[periods.name] = periods.values
    if not recipe.formulas and ("const" not in found or spec.effects.has_factor):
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
        )

    def arguments(self, spec: Specification) -> str:
        """What to type, in place of the arguments of the same names."""
        recipe, is_mixture = spec.recipe, spec.kind != "RandomIntercept"
        given: dict[str, object] = {}
        formula, random = split_random(recipe.formulas.get("formula", ""))
        added = [_period_effects(spec)[0]] if self.periods else []
        if shared := [_written(recipe, term) for term in self.shared] + added * is_mixture:
            given["common"] = _extended(recipe.formulas.get("common"), shared)
        if self.slope and recipe.formulas:
            terms = random.formula if random else recipe.formulas.get("re_formula")
            given["re_formula"] = _extended(terms, [_written(recipe, self.slope)])
        if (added and not is_mixture) or (random and self.slope):
            parts = [formula.strip(), *added * (not is_mixture)]
            if random:
                terms = str(given.pop("re_formula", random.formula)).lstrip("~ ")
                groups = ":".join(_spelt(recipe, name) for name in random.groups)
                parts.append(f"({terms} {'||' if random.is_diagonal else '|'} {groups})")
            given["formula"] = " + ".join(parts)
        if self.slope and is_mixture and spec.effects and not (random or spec.effects.has_factor):
            given["random_intercept"] = False
            given |= {} if spec.effects.is_shared else {"re_cov": "by_component"}
        given |= {"family": self.family} if self.family else {}
        given |= {"inflate": 0} if self.inflate else {}
        given |= {"random_intercept": True} if self.intercept else {}
        typed = [f"{name}={value!r}" for name, value in given.items()]
        if self.slope and not recipe.formulas:
            at = [spec.exog_names.index(name) for name in ("const", self.slope)]
            typed.append(f"exog_re=model.exog[:, {at}]")
        return ", ".join(typed)

    def applied(self, spec: Specification, candidates: list[int]) -> Specification | None:
        """Enough of the changed model to maximise its likelihood; None if it would be refused."""
        recipe, design = spec.recipe, spec.require_data("alternatives")
        recipe = replace(recipe, inflate=0.0) if self.inflate else recipe
        try:
            recipe, design = self._with_terms(spec, recipe, design)
            effects, design = self._with_effects(spec, design)
            changed = Specification.of(
                kind=spec.kind,
                family=as_family(self.family) if self.family else spec.family,
                recipe=recipe,
                design=design,
                candidates=candidates,
                effects=replace(
                    effects, first=int(effects.has_factor and recipe.inflate is not None)
                ),
                listed=spec.listed,
                common_shape=spec.common_shape,
            )
            check_rows(changed, by_cluster=changed.mixing.shares_label)
            if effects:
                check_effects(changed)
        except ValueError:
            return None
        return changed

    def _with_terms(
        self, spec: Specification, recipe: Recipe, design: Design
    ) -> tuple[Recipe, Design]:
        if not (self.shared or self.periods):
            return recipe, design
        names = recipe.names["own"] + recipe.names["common"]
        terms, x = recipe.column_terms["own"] + recipe.column_terms["common"], design.x
        if self.periods:
            term, columns = _period_effects(spec)
            names = names + [f"{term}[{j}]" for j in range(columns.shape[1])]
            terms, x = terms + [term] * columns.shape[1], np.hstack([x, columns])
            check_rank(x, names, "common")
        own = [j for j, term in enumerate(recipe.column_terms["own"]) if term not in self.shared]
        blocks = {"own": own, "common": [j for j in range(len(names)) if j not in own]}
        recipe = replace(
            recipe,
            names=recipe.names | {b: [names[j] for j in at] for b, at in blocks.items()},
            column_terms=recipe.column_terms
            | {b: [terms[j] for j in at] for b, at in blocks.items()},
        )
        return recipe, replace(design, x=x[:, own + blocks["common"]])

    def _with_effects(self, spec: Specification, design: Design) -> tuple[RandomEffects, Design]:
        effects = spec.effects
        if not self.slope:
            return RandomEffects(columns=INTERCEPT_ALONE) if self.intercept else effects, design
        z = design.z if effects.has_factor else np.ones((spec.n_rows, 1))
        z = np.column_stack([z, slope_columns(spec)[self.slope]])
        columns = effects.columns if effects else INTERCEPT_ALONE
        columns = Columns(*((*part, self.slope) for part in columns))
        check_rank(z, list(columns.names), "re_formula")
        return replace(effects, columns=columns, has_factor=True), replace(design, z=z)


def _extended(formula: str | None, terms: list[str]) -> str:
    return " + ".join([formula.strip(), *terms]) if formula else "~ " + " + ".join(terms)


def _period_effects(spec: Specification) -> tuple[str, Array]:
    """Their term, and its columns."""
    assert spec.periods is not None
    name, codes, values = spec.periods
    name = _spelt(spec.recipe, name)
    if codes.max() >= _MOST_PERIODS and values is not None:
        return name, values[:, None]
    return f"C({name})", 1.0 * (codes[:, None] == np.arange(1, codes.max() + 1))
