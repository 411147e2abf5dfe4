"""Starts that need no search: from the user's labels, or from a fit with fewer components."""

from dataclasses import replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula._messages import some
from lmmformula._numerics import numerics
from lmmformula._typing import Values
from lmmformula.design import columns
from lmmformula.likelihood.components.msteps import maximise_components
from lmmformula.likelihood.components.spec import kind_of_each
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.pooled import with_rough_effects
from lmmformula.likelihood.problem import Problem
from lmmformula.likelihood.random_effects.problem import EffectsProblem
from lmmformula.records.specification import Specification


def _gamma(problem: Problem, alpha: Array) -> Array:
    """Return the gamma that gives every cluster the Dirichlet parameters `alpha`.

    It is all zeros if the weights' design has no intercept, or its equivalent.
    """
    return np.outer(np.log(alpha), problem.level_or_zero)


@numerics()
def start_from_labels(spec: Specification, labels: Values) -> Params:
    """Return standardised starting values, fitted to the user's component `labels` for the rows.

    The labels may cover the rows that were dropped, or not. It raises an error if any is missing,
    or if their number is no K of the model.
    """
    design = spec.require_data("fit")
    column = design.aligned(labels, "start_labels")
    if (missing := column.isna().to_numpy()).any():
        raise ValueError(
            f"start_labels is missing in {missing.sum()} rows (index "
            f"{some(design.index[missing])}). Give every row a component."
        )
    levels = columns.levels_of(column)
    if len(levels) not in spec.candidates or spec.why_unfit(len(levels)):
        on_mass = " The point mass needs a label too, which must be the first."
        raise ValueError(
            f"start_labels holds {len(levels)} distinct labels ({some(levels)}), but "
            f"n_components is {spec.n_components!r}. Give each component some rows, or change that."
            + (on_mass if spec.n_masses else "")
        )
    codes = columns.codes_in(levels, column, "start_labels")[spec.standardised.rows]
    held = codes == np.arange(len(levels))[:, None]
    return start_from(spec.standardised.problem, spec.pooled, held)


def start_from(problem: Problem, pooled: Params, held: Array, total: float = 1.0) -> Params:
    """Return starting values with each component fitted to the rows that it has `held`.

    `held` is a mask of components x rows, and the fits begin at `pooled`. Alpha is `total` times
    the components' shares of the rows.
    """
    components = problem.components
    n_components = len(held)
    # A trace of every row keeps a component defined in the directions that its own rows miss.
    resp = problem.weighted_rows((held + 1e-3 / problem.n_rows) * components.usable(n_components))
    kinds = np.array(kind_of_each(len(components.kinds), n_components))
    params = maximise_components(components, pooled.reorder(kinds), resp)
    if isinstance(problem, EffectsProblem):
        params = with_rough_effects(problem, params, held)
    params = problem.layout(n_components).adopt(params)
    return replace(params, gamma=_gamma(problem, total * resp.mean(axis=1)))


def with_twins(
    problem: Problem, params: Params, resp: Array, n_components: int
) -> tuple[Params, Array]:
    """Return the same mixture with `n_components`, by repeating its largest component.

    The copies share its alpha and its responsibilities `resp` equally. Returns the new parameters
    and the new responsibilities.
    """
    first = len(problem.components.kinds) - 1
    more = n_components - params.n_components
    largest = first + problem.held(resp)[first:].argmax()
    order = np.append(np.arange(params.n_components), np.full(more, largest))
    params = params.reorder(order)
    shares = np.where(order == largest, 1 / (more + 1), 1.0)
    twins = replace(params, gamma=params.gamma + _gamma(problem, shares))
    return twins, resp[order] * shares[:, None]


def nudged(problem: Problem, twins: Params, resp: Array, rng: np.random.Generator) -> Params:
    """Return `twins` with normal noise added to the coefficients of the repeated components.

    Those are the ones beyond the rows of `resp`, the smaller fit's responsibilities. The noise is a
    fraction of the narrowest component's width, and lets a climb tell the copies apart.
    """
    known = len(resp)
    width = problem.components.widths(twins.reorder(np.arange(known)), resp).min()
    noise = (
        rng.standard_normal(twins.coef.shape) * (np.arange(twins.n_components) >= known)[:, None]
    )
    return replace(
        twins, coef=twins.coef + 0.3 * min(width, problem.components.repeated.spread) * noise
    )
