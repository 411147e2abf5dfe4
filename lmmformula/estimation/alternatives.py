"""Refit a few neighbouring specifications, and rank them by BIC."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from lmmformula._runner import Runner
from lmmformula.estimation.candidates import estimator_of
from lmmformula.estimation.power import with_chosen_power
from lmmformula.inference.misfit import Misfit
from lmmformula.records import changes, criteria
from lmmformula.records.changes import Change
from lmmformula.records.estimates import FitOptions
from lmmformula.records.specification import Specification

_SMALL_K = 4
_SEARCHES = 2  # of each K that could win
_WORTH_TRYING = 2.0  # the quick gain in log-likelihood from which a slow change is tried
_FAMILIES = {  # those whose likelihoods compare with each one's
    "gaussian": ("lognormal", "gamma", "t"),
    "t": ("lognormal",),
    "lognormal": ("gamma", "gaussian"),
    "gamma": ("lognormal",),
    "exponential": ("weibull", "lognormal"),
    "weibull": ("lognormal", "loglogistic"),
    "poisson": ("negbin",),
    "negbin": ("poisson",),
}


class Tried(NamedTuple):
    """A changed model that was fitted, with the BIC at its best K."""

    change: Change
    n_components: int
    bic: float
    converged: bool


def _of_response(spec: Specification) -> Iterator[Change]:
    """Yield the changes to the response's distribution that are worth trying: other families, and a
    mass at 0.
    """
    design = spec.require_data("alternatives")
    y = design.response.y
    if spec.listed or design.response.bounds or spec.distribution.base is not spec.family:
        return
    if spec.recipe.counts and not (y.all() or spec.n_masses or spec.kind == "RandomIntercept"):
        yield Change(inflate=True)
    for name in _FAMILIES.get(spec.family.name, ()):
        # An offset is on the scale of the link, and a log is not to be logged again.
        if (design.offset is None and not spec.recipe.response_is_log) or (
            name in ("gaussian", "t")
        ) == spec.family.location:
            yield Change(family=name)
    if not spec.family.discrete and design.offset is None and 0 < y.min() < y.max() < 1:
        yield from [Change(family="beta")] * (spec.family.name != "beta")


def _single_changes(misfit: Misfit, largest: int) -> Iterator[Change]:
    """Yield each one-step change to the specification that is worth refitting.

    They change the family, share terms, or add period effects or random effects. `largest` is the
    largest K to be fitted.
    """
    spec = misfit.spec
    yield from _of_response(spec)
    if largest > 1:
        far = [term for _, term in misfit.extrapolated().values()]
        terms = [*changes.large_factors(spec), *(t for t in far if t in changes.shareable(spec))]
        yield from (Change(shared=(term,)) for term in dict.fromkeys(terms))
    if spec.periods is not None:
        yield Change(periods=True)
    if spec.labels is not None and not spec.effects:
        yield Change(intercept=True)
    gains = misfit.of_slopes()
    if gains and gains[term := max(gains, key=gains.__getitem__)] > _WORTH_TRYING:
        yield Change(slope=term)


def _refit(
    spec: Specification, change: Change, counts: list[int], options: FitOptions, runner: Runner
) -> Tried | None:
    """Fit the model with this change at each K in `counts`, and return the fit with the lowest BIC.

    It is None if the changed model is refused, or every start collapses.
    """
    if not (spec.effects or change.intercept or change.slope):  # then any K is quick
        counts = sorted({*counts, spec.counted(spec.candidates[0])})
    if (changed := change.applied(spec, counts)) is None:
        return None
    changed = with_chosen_power(changed)
    cost = spec.cost_of_parameter("bic")
    wanted = [k for k in changed.candidates if not changed.why_unfit(k)]
    estimator = estimator_of(changed, replace(options, n_starts=_SEARCHES), options.seed, runner)
    tried = [
        Tried(
            change=change,
            n_components=changed.counted(k),
            bic=criteria.bic(
                found.llf / spec.design_effect, changed.layout(k).size + changed.n_powers, spec.nobs
            ),
            converged=found.converged,
        )
        for k, found in estimator.run(wanted, cost).items()
        if found
    ]
    return min(tried, key=lambda each: each.bic, default=None)


def neighbours(
    misfit: Misfit, bics: dict[int, float], options: FitOptions, runner: Runner
) -> list[Tried]:
    """Fit neighbouring specifications, and return each one's best BIC.

    Each change is tried alone. Then the best is tried with each other one that helped, added in
    turn. `bics` are the fit's own, by K.
    """
    spec = misfit.spec
    found = dict[Change, Tried | None]()
    counts = [k for k in bics if k <= _SMALL_K or spec.listed] or [*range(1, _SMALL_K + 1)]

    def helps(tried: Tried) -> bool:
        """Return whether this change beats the fit's own BIC at every K up to the largest that it
        was given.
        """
        return all(tried.bic < bics[k] for k in bics if k <= max(*counts, tried.n_components))

    for change in _single_changes(misfit, max(counts)):
        found[change] = _refit(spec, change, counts, options, runner)
    helpful = sorted((t for t in found.values() if t and helps(t)), key=lambda t: t.bic)
    for other in helpful[1:]:
        if (change := helpful[0].change | other.change) not in found:
            found[change] = both = _refit(spec, change, counts, options, runner)
            helpful[0] = both if both and both.bic < helpful[0].bic else helpful[0]
    return [tried for tried in found.values() if tried]
