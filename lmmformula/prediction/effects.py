"""Marginal effects and elasticities, with standard errors by the delta method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from numbers import Real
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from lmmformula._arrays import Array
from lmmformula._messages import check_choice, some, suggest
from lmmformula.design.build import Design
from lmmformula.design.recipe import TERMS, Recipe
from lmmformula.prediction import averages, components
from lmmformula.prediction.chain import Chain
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.predictor import ParametricPredictor
from lmmformula.prediction.rows import Rows
from lmmformula.prediction.scenarios import At, Perturbation, Scenarios
from lmmformula.records.covariance import Covariance, OfParameters, undefined

EffectMethod: TypeAlias = Literal["dydx", "eyex", "dyex", "eydx"]

_AT_ROOT = 1e-6  # a cdf further than this from q has jumped over it


@dataclass(frozen=True, kw_only=True)
class Margin:
    """Which effects are asked for: the arguments of ``get_margeff``."""

    at: At
    method: EffectMethod
    atexog: Mapping[str, object] | None
    quantile: float | None
    dummy: bool
    observed: bool | None
    level: object  # of an ordered response
    variables: Sequence[str] | None = None

    def __post_init__(self) -> None:
        """Refuse an unknown `at` or `method`, and a quantile not strictly between 0 and 1."""
        check_choice("at", self.at, get_args(At))
        check_choice("method", self.method, get_args(EffectMethod))
        q = self.quantile
        if q is not None and not (isinstance(q, Real) and 0 < q < 1):
            raise ValueError(
                f"quantile must be one number strictly between 0 and 1 (0.5 for the median), not "
                f"{q!r}."
            )

    @property
    def log_y(self) -> bool:
        """Return whether the effect is on the log of the prediction."""
        return self.method.startswith("ey")

    @property
    def log_x(self) -> bool:
        """Return whether the effect is that of the log of the variable."""
        return self.method.endswith("ex")

    @property
    def subject(self) -> str:
        """Return the words for what the effect is on, such as "mean" or "0.9 quantile"."""
        if self.level is not None:
            return f"probability of level {some([self.level])}"
        subject = "mean" if self.quantile is None else f"{self.quantile:g} quantile"
        return f"observed {subject}" if self.observed else subject


class Effect(NamedTuple):
    """One marginal effect, with its standard error."""

    value: float
    se: float
    # Its interval for a given z, where value +- z se would cover too seldom.
    interval: Callable[[float], tuple[float, float]] | None = None


def marginal_rows(design: Design) -> Rows:
    """Return the fit's rows as the marginal model sees them, with their groups unknown.

    Each has at least one trial, so that its mean can be divided by its trials.
    """
    rows = Rows.of_fit(design).marginal()
    trials = np.maximum(design.response.trials, 1.0)
    return replace(rows, response=replace(rows.response, trials=trials))


def _means(predictor: ParametricPredictor, rows: Rows) -> OfParameters:
    """Return the function from the parameter vector to each row's predicted mean per trial."""
    return lambda vector: predictor.at(vector).column(rows, Predictive.mean_per_trial)


def levels_of(recipe: Recipe, purpose: str) -> list[object]:
    """Return the levels of an ordered response.

    For any other, raise an error that names `purpose`.
    """
    if recipe.levels is None:
        raise ValueError(
            f"{purpose} is for family='ologit' or 'oprobit'. For the probability of a count, use "
            "predict_density."
        )
    return recipe.levels.tolist()


def _probabilities(predictor: ParametricPredictor, rows: Rows, level: object) -> OfParameters:
    """Return the function from the parameter vector to each row's probability of this ordered
    level.
    """
    recipe = predictor.spec.recipe
    if level not in (levels := levels_of(recipe, "level=")):
        raise ValueError(f"level must be one of {some(levels, 20)}, not {level!r}.")
    value = recipe.level_values[[levels.index(level)]]
    return lambda vector: np.exp(predictor.at(vector).column(rows, lambda p: p.logpdf(value)))


def _quantiles(predictor: ParametricPredictor, rows: Rows, q: float) -> OfParameters:
    """Return the function from the parameter vector to each row's quantile at `q`.

    It is exact at the estimates, and right to first order about them. The root is found once, and
    then follows dQ = -dF / f. A new root for each vector would be slow, and a standard error, being
    a second difference, would magnify its tolerance.
    """
    root = predictor.column(rows, partial(Predictive.quantile, q=q))
    at_root = replace(rows, response=rows.response.at(root))

    def cdf(vector: Array) -> Array:
        """Return each row's cdf under the parameters `vector`, at the row's estimated quantile."""
        return predictor.at(vector).column(at_root, lambda p: p.cdf(p.response.y))

    @cache
    def tangent() -> tuple[Array, Array]:
        """Return each row's cdf and density at its quantile, under the estimates."""
        logpdf = predictor.column(at_root, lambda p: p.logpdf(p.response.y))
        return cdf(predictor.vector), np.exp(logpdf)

    def quantiles(vector: Array) -> Array:
        """Return each row's quantile under `vector`, by one Newton step from the estimated one."""
        if vector is predictor.vector:
            return root
        reached, density = tangent()
        on_mass = np.abs(reached - q) > _AT_ROOT  # where the quantile stays put
        return root - np.where(on_mass, 0.0, (cdf(vector) - reached) / density)

    return quantiles


def _outcome(predictor: ParametricPredictor, margin: Margin, rows: Rows) -> OfParameters:
    """Return the function from the parameter vector to what `margin` asks about in each row.

    That is a level's probability, a quantile, or by default the mean.
    """
    if margin.level is not None:
        return _probabilities(predictor, rows, margin.level)
    return (
        _means(predictor, rows)
        if margin.quantile is None
        else _quantiles(predictor, rows, margin.quantile)
    )


def _gradients(
    predictor: ParametricPredictor, chain: Chain, margin: Margin, weights: Array | None
) -> Callable[[Perturbation], Array]:
    """Return a function that gives the gradient, in the parameters, of a change's average effect.

    `weights` weigh the rows. A factor's levels all start from the same rows, whose derivatives are
    kept.
    """
    kept: list[tuple[Rows, list[Array]]] = []

    def derivatives_at(rows: Rows) -> list[Array]:
        """Return the derivatives of each row's outcome, or of its log if that is asked for, in each
        probe.
        """
        outcome = _outcome(predictor, margin, rows)
        level = outcome(predictor.vector) if margin.log_y else 1.0
        return [derivative / level for derivative in chain.by_row(outcome)]

    def gradient(change: Perturbation) -> Array:
        """Return the gradient in the parameters of the average of (after - before) / distance."""
        if not kept or kept[0][0] is not change.before:
            kept[:] = [(change.before, derivatives_at(change.before))]
        shares = np.ones(len(change.after)) if weights is None else weights
        shares = shares / shares.sum() / change.distance
        after = chain.gradient(derivatives_at(change.after), change.after, shares)
        return after - chain.gradient(kept[0][1], change.before, shares)

    return gradient


def _effect(
    predictor: ParametricPredictor,
    margin: Margin,
    weights: Array | None,
    change: Perturbation,
    vector: Array,
) -> OfParameters:
    """Return the function from the parameters to the average effect of `change`, valid near
    `vector`.

    The effect is the weighted mean over the rows of the outcome after, less before, over the
    distance.
    """
    is_estimate = vector is predictor.vector
    if not is_estimate:
        if (predictor.spec.layout(predictor.n_components).unpack(vector).shape < 0).any():
            return undefined
        predictor = predictor.at(vector)
    before, after = (_outcome(predictor, margin, rows) for rows in (change.before, change.after))
    if is_estimate and margin.log_y and (least := np.min([before(vector), after(vector)])) <= 0:
        raise ValueError(
            f"method={margin.method!r} takes the log of the predicted {margin.subject}, which is "
            f"as low as {least:.3g}. Use method='dy{margin.method[2:]}', which is also the one "
            "for a response that is a log already."
        )

    def effect(vector: Array) -> Array:
        """Return the weighted mean of the rows' difference quotients at the parameters given."""
        low, high = before(vector), after(vector)
        rise = np.log(high / low) if margin.log_y else high - low
        return averages.mean(rise / change.distance, weights)

    return effect


def _chosen(variables: Sequence[str] | None, known: list[str]) -> list[str]:
    """Return the user's `variables` as a list, or all the `known` ones; refuse any that is not
    known.
    """
    if variables is None:
        return known
    wanted = [variables] if isinstance(variables, str) else list(dict.fromkeys(variables))
    for name in wanted or [""]:
        if name not in known:
            raise ValueError(
                f"variables must name columns that have an effect here, of {some(known, 12)}, and "
                f"not {name!r}.{suggest(name, known)}"
            )
    return wanted


def marginal_effects(
    predictor: ParametricPredictor, covariance: Covariance, margin: Margin
) -> tuple[dict[str, Effect], list[str]]:
    """Return each variable's marginal effect with its standard error, by name; and notes for the
    user.

    The effects are on the marginal model, as `margin` asks for them.
    """
    spec = predictor.spec
    design = spec.require_data("get_margeff")
    recipe = spec.recipe
    if margin.quantile is not None and spec.family.discrete:
        raise ValueError(
            f"quantile= needs a continuous response: the quantiles of family={spec.family.name!r} "
            "move in jumps, and have no slope. Compare predict_quantile or predict_cdf at two "
            "values instead."
        )
    if margin.quantile is not None and margin.level is not None:
        raise ValueError("Give quantile= or level=, not both.")
    rows = marginal_rows(design).observed(spec, margin.observed)
    effects = {}
    vector = predictor.vector
    # A mixture's quantile passes quickly from one component to the next as the weights change.
    is_mixed = predictor.component is None and predictor.n_components > 1
    is_curved = is_mixed and margin.quantile is not None
    shares = partial(components.shares_at, predictor, design)
    guides = covariance.delta_method(shares, vector).root if is_curved else np.empty(0)
    scenarios = Scenarios(spec, rows, at=margin.at, atexog=margin.atexog)
    blocks = [block for block in TERMS if block != "mixing" or predictor.component is None]
    chain = Chain(spec=spec, vector=vector, covariance=covariance)
    weights = averages.row_weights(design)
    gradient_of = _gradients(predictor, chain, margin, weights)
    names = _chosen(margin.variables, recipe.columns_of(*blocks))
    for change in scenarios.changes(blocks, names, dummy=margin.dummy, log_x=margin.log_x):
        near = partial(_effect, predictor, margin, weights, change)
        effect = near(vector)
        if chain.pays:
            spread = covariance.linear(gradient_of(change))
        else:
            spread = covariance.delta_method(effect, vector)
        interval = partial(covariance.extremes, near, vector, gradient=spread.root, guides=guides)
        effects[change.name] = Effect(
            value=float(effect(vector)),
            se=float(spread.errors),
            interval=interval if is_curved else None,
        )
    notes = scenarios.notes
    if recipe.levels is not None and margin.level is None:
        notes.append(
            f"The mean scores the response's levels as {some(recipe.level_values, 8)}. For the "
            "effects on one level's probability, pass level=."
        )
    idle = [n for n in recipe.columns_of("mixing") if n not in recipe.columns_of(*blocks)]
    if idle and margin.variables is None:
        notes.append(
            f"Not shown: {some(idle, 20)}. A variable that enters only the mixing weights has no "
            "effect within a component."
        )
    if not effects and not notes:
        raise ValueError("The model has no variables, so it has no marginal effects.")
    if is_curved:
        notes.append(
            "A mixture's quantile moves unevenly with the parameters, so these intervals need not "
            "be symmetric. Where they disagree with the z test, trust the intervals."
        )
    return effects, notes
