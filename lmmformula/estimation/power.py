"""The choice of a Box-Cox power, by the profile likelihood of one regression.

It is made once, when a model is specified. Everything afterwards sees a family with a fixed power.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.optimize import minimize_scalar

from lmmformula._runner import Runner, checkpoint
from lmmformula.design.rank import basis, first_dependent
from lmmformula.estimation.maxima import Estimator
from lmmformula.exceptions import EstimationError
from lmmformula.families import BoxCox
from lmmformula.families.wrappers import layers, with_base
from lmmformula.records.power import LEAST_DIGITS, POWER_RANGE, box_cox_of, digits_kept
from lmmformula.records.specification import Specification

_STEP = 0.5  # of the walk that brackets the maximum; the ends of the range are multiples of it
_DECIMALS = 6  # of the power; far finer than any sample determines it
_MAXITER = 1000  # as in a fit by default


def with_provisional_power(spec: Specification) -> Specification:
    """Record which families have power="auto", and give them 0, so that `spec` can be checked."""
    asking = [at for at, family in box_cox_of(spec).items() if family.power == "auto"]
    return _at_power(replace(spec, auto_power=tuple(asking)), 0.0) if asking else spec


def with_chosen_power(spec: Specification) -> Specification:
    """Give the families of `spec.auto_power` the power at which one regression is likeliest.

    Any power, chosen or given, is refused if rounding would leave nothing of the response.
    """
    if spec.auto_power:
        spec = _at_power(spec, _likeliest_power(_one_regression(spec)))
    for family in box_cox_of(spec).values():
        if digits_kept(spec, family) < LEAST_DIGITS:
            raise ValueError(
                f"At a Box-Cox power of {family.power:g}, the values of "
                f"{spec.recipe.response_name!r} all transform to nearly the same number, and "
                "rounding would lose their differences. Rescale the response, and any shift, so "
                "that its values are near 1."
            )
    return spec


def _at_power(spec: Specification, power: float) -> Specification:
    """The model with this power in each family of `spec.auto_power`."""
    families = list(spec.families)
    for at, family in box_cox_of(spec).items():
        if at in spec.auto_power:
            families[at] = with_base(families[at], family.replace(power=power))
    return replace(
        spec, family=families[-1], listed=tuple(families) if spec.listed else (), memo={}
    )


def _one_regression(spec: Specification) -> Specification:
    """The model with one Box-Cox regression, and the same effects, weights and point mass.

    If components are listed, the regression has the terms of them all, unless those are collinear.
    """
    design, recipe = spec.require_data("The choice of a power"), spec.recipe
    family = spec.families[spec.auto_power[0]]
    base = layers(family)[1]
    assert isinstance(base, BoxCox)
    if len({box_cox_of(spec)[at].shift for at in spec.auto_power}) > 1:
        raise ValueError(
            "components: those with power='auto' share one power, and so need the same shift. "
            "Give them one, or pass each a number as power=."
        )
    own_terms = []
    if spec.listed and first_dependent(basis(design.x)) is not None:
        own_terms = [recipe.component_names[spec.auto_power[0]]]
    single = replace(
        spec,
        # A local mixture's clusters may each have rows both at a point mass and away from it.
        kind="LatentMixture" if spec.kind == "LocalMixture" else spec.kind,
        family=family,
        listed=(),
        recipe=replace(recipe, component_names=own_terms),
        candidates=(1 + spec.n_masses,),
        auto=False,
        auto_power=(0,),
        memo={},
    )
    is_at_mass = design.response.holds(recipe.inflate, discrete=False)
    is_possible = single.distribution.can_make(design.response) | is_at_mass
    if spec.listed and (n_outside := int((~is_possible).sum())):
        raise ValueError(
            f"components: power='auto' needs one Box-Cox regression for all the rows, but in "
            f"{n_outside} of them {recipe.response_name!r} is at or below -shift. Pass a larger "
            "shift=, or a number as power=."
        )
    return single


def _loss(single: Specification, runner: Runner, power: float) -> float:
    """Minus the regression's maximised log-likelihood at this power; infinite if it collapses."""
    checkpoint()
    spec = _at_power(single, power)
    estimator = Estimator(
        problem=spec.standardised.problem,
        pooled=spec.pooled,
        n_starts=1,
        maxiter=_MAXITER,
        seed=0,
        runner=runner,
    )
    (found,) = estimator.run(list(spec.candidates)).values()
    return -found.llf if found and np.isfinite(found.llf) else np.inf


def _likeliest_power(single: Specification) -> float:
    """The power within `POWER_RANGE` that maximises the profile likelihood of this regression."""
    with Runner() as runner:
        loss = cache(partial(_loss, single, runner))
        power = _minimum(loss, *POWER_RANGE)
        if loss(power) == np.inf:
            raise EstimationError(
                f"No Box-Cox power can be chosen, since one regression fits "
                f"{single.recipe.response_name!r} exactly. Check that it varies, within any "
                "clusters too, and that no term is made from it."
            )
    return round(power, _DECIMALS) + 0.0


def _minimum(loss: Callable[[float], float], low: float, high: float) -> float:
    """Where `loss` is least from `low` to `high`, by a walk downhill from 0 and Brent's method."""
    best = 0.0
    for step in (_STEP, -_STEP):
        while low <= best + step <= high and loss(best + step) < loss(best):
            best += step
    if loss(best) == np.inf:
        return best
    bracket = max(best - _STEP, low), min(best + _STEP, high)
    refined = minimize_scalar(
        loss, bounds=bracket, method="bounded", options={"xatol": 10.0**-_DECIMALS}
    )
    is_inside = min(refined.x - low, high - refined.x) > 10.0 ** (2 - _DECIMALS)
    return float(refined.x) if is_inside and refined.fun < loss(best) else best
