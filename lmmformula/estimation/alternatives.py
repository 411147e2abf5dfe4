"""Refit a few neighbouring specifications, and rank them by BIC."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from operator import or_
from typing import NamedTuple

import numpy as np

from lmmformula._runner import Runner
from lmmformula.estimation.candidates import estimator_of
from lmmformula.estimation.power import with_chosen_power
from lmmformula.exceptions import EstimationError
from lmmformula.inference.checks.findings import Finding
from lmmformula.inference.misfit import Misfit
from lmmformula.records import changes, criteria
from lmmformula.records.changes import Change
from lmmformula.records.estimates import FitOptions
from lmmformula.records.specification import Specification

_SMALL_K = 4
_SEARCHES = 1  # of each K
_WORTH_TRYING = 2.0  # the quick gain in log-likelihood from which a slow change is tried
_WORTH_A_TERM = 3.0  # standard deviations of a quick check, from which its term is tried
_MOST_TERMS = 3  # of those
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
    difference: float  # `bic` less the unchanged model's at the K that the change was given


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
    if box_cox := changes.to_box_cox(spec):
        yield box_cox
    if not spec.family.discrete and design.offset is None and 0 < y.min() < y.max() < 1:
        yield from [Change(family="beta")] * (spec.family.name != "beta")


def _single_changes(misfit: Misfit, findings: list[Finding], largest: int) -> Iterator[Change]:
    """Yield each one-step change to the specification that is worth refitting.

    They change the family, share terms or shapes, or add period effects, random effects, or the
    terms that the quick checks' `findings` point to. `largest` is the largest K to be fitted.
    """
    spec = misfit.spec
    yield from _of_response(spec)
    if largest > 1:
        far = [term for _, term in misfit.extrapolated().values()]
        terms = [*changes.large_factors(spec), *(t for t in far if t in changes.shareable(spec))]
        yield from (Change(shared=(term,)) for term in dict.fromkeys(terms))
        if spec.family.shape_names and not (spec.common_shape or spec.listed):
            yield Change(common_shape=True)
    new_terms = [
        finding.statistic.change
        for finding in findings
        if finding.statistic.check in ("curve", "mixing covariate")
        and finding.distance > _WORTH_A_TERM
    ]
    yield from [*filter(None, new_terms)][:_MOST_TERMS]
    if changes.takes_periods(spec):
        yield Change(periods=True)
    if intercept := changes.adding_intercept(spec):
        yield intercept
    gains = misfit.of_slopes()
    if gains and gains[term := max(gains, key=gains.__getitem__)] > _WORTH_TRYING:
        yield Change(slope=term)


def _refit(
    spec: Specification, change: Change, counts: list[int], options: FitOptions, runner: Runner
) -> tuple[int, float, bool] | None:
    """Fit the model with this change at each K in `counts`, and describe the one of lowest BIC.

    Return its K, its BIC and whether it converged; or None if the changed model is refused, or
    every start collapses.
    """
    if (changed := change.applied(spec, counts)) is None:
        return None
    try:
        changed = with_chosen_power(changed)
    except (ValueError, EstimationError):
        return None
    # With random effects a full search costs many times the fit, so at this cost every K is brief.
    cost = np.inf if changed.effects else spec.cost_of_parameter("bic")
    wanted = [k for k in changed.candidates if not changed.why_unfit(k)]
    estimator = estimator_of(changed, replace(options, n_starts=_SEARCHES), options.seed, runner)
    fits = []
    for k, found in estimator.run(wanted, cost).items():
        if found:
            size = changed.layout(k).size + changed.n_powers
            bic = criteria.bic(found.llf / spec.design_effect, size, spec.nobs)
            fits.append((changed.counted(k), bic, found.converged))
    return min(fits, key=lambda fit: fit[1], default=None)


def _counts(spec: Specification, bics: dict[int, float]) -> list[int]:
    """Return the numbers of components at which each change is refitted.

    They are those in `bics` up to `_SMALL_K`, since a change costs far more at a large K. If `bics`
    lacks the smaller of the fit's own K and `_SMALL_K`, the two can be compared only at the fit's
    own K, which is then returned alone.
    """
    own = spec.counted(spec.candidates[0])
    return [k for k in bics if k <= _SMALL_K] if min(own, _SMALL_K) in bics else [own]


def neighbours(
    misfit: Misfit,
    findings: list[Finding],
    bics: dict[int, float],
    options: FitOptions,
    runner: Runner,
) -> list[Tried]:
    """Fit neighbouring specifications, and return each one's best BIC.

    Each change is tried alone. Then the best two are tried together, and so are all that helped.
    `findings` are those of the quick checks, and `bics` are the fit's own, by K.
    """
    spec = misfit.spec
    counts = _counts(spec, bics)
    own = spec.counted(spec.candidates[0])
    reference = bics[own] if own in counts else min(bics[k] for k in counts)
    found = dict[str, Tried | None]()  # by what is typed, which two changes may share

    def try_once(change: Change) -> None:
        """Fit the model with this change and record the outcome, unless that has been done."""
        if (typed := change.arguments(spec)) not in found:
            fit = _refit(spec, change, counts, options, runner)
            found[typed] = fit and Tried(change, *fit, difference=fit[1] - reference)

    for change in _single_changes(misfit, findings, max(counts)):
        try_once(change)
    to_beat = min(bics[k] for k in counts)
    helpful = sorted((t for t in found.values() if t and t.bic < to_beat), key=lambda t: t.bic)
    # A common shape is best judged once the rest of the model is settled.
    combined = list(accumulate((t.change for t in helpful if not t.change.common_shape), or_))
    for change in list(dict.fromkeys(combined))[1:2] + combined[-1:]:
        try_once(change)
    return [tried for tried in found.values() if tried]
