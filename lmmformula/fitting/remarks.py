"""What a fit should say about its response, and about how its components fit that."""

import numpy as np

from lmmformula._arrays import Array
from lmmformula._random import stream
from lmmformula.components.regression import PERHAPS_BY_CHANCE
from lmmformula.design import piles, weights
from lmmformula.estimation.solution import Solution
from lmmformula.fitting import candidates
from lmmformula.fitting.estimates import Candidate, FitOptions
from lmmformula.fitting.specification import Specification
from lmmformula.mixing.base import log_alpha_of, prior_pi
from lmmformula.parallel.numerics import numerics

_EXCESS = 4.0  # standard deviations by which the zeros must pass their expected number
_EXCESS_SHARE = 0.01  # of the rows; a smaller excess does not matter, however certain it is
_UNSEEN_ROWS = 5  # expected below 0; a right model then shows none under 1% of the time
_DRAWN = 20_000  # rows, at least, from which that share is found
_PILE_ROWS = 10  # fewer rows may be tied by chance
_END_SHARE = 0.02  # of the rows, at the largest or smallest value, that suggests censoring
_HEAP_SHARE = 0.1  # of the rows, at any one value, that could attract a component
_CAP_SHARE = 0.5  # of the rows at the highest cap, that a pile needs to pass for another cap


def _suggest_inflate(spec: Specification, value: float) -> str:
    cure = f" If those rows are a group of their own, use inflate={value:.15g}."
    return "" if spec.n_masses else cure


@numerics()
def on_zeros(spec: Specification, fit: Candidate) -> tuple[str, ...]:
    """A remark on counts with many more zeros than this fit expects."""
    design = spec.require_data("fit")
    is_count = spec.family.discrete and spec.recipe.levels is None and not design.response.bounds
    if not is_count or spec.n_masses or spec.random_intercept or design.response.y.all():
        return ()
    problem, params = candidates.standardised(spec, fit)
    zeros = problem.components.with_values(np.zeros(problem.n_rows))
    chances = spec.standardised.user_rows(np.exp(zeros.logh(params) + zeros.repeated.constant))
    if fit.posterior_pi is None:
        pi = prior_pi(log_alpha_of(candidates.user_params(spec, fit).gamma, design.w.T))
    else:
        pi = fit.posterior_pi[:, design.codes]
    chance = (pi * chances).sum(axis=0)
    seen, expected, variance = (
        np.average(values, weights=design.weights)
        for values in (design.response.y == 0, chance, chance * (1 - chance))
    )
    if not seen - expected > max(_EXCESS * np.sqrt(variance / spec.nobs), _EXCESS_SHARE):
        return ()
    return (
        f"{seen:.0%} of {spec.recipe.response_name!r} is 0, where the fit with K = {len(pi)} "
        f"expects {expected:.0%}.{_suggest_inflate(spec, 0)}",
    )


@numerics()
def on_sign(spec: Specification, fit: Candidate) -> tuple[str, ...]:
    """A remark on a response that is never negative, where this fit often is."""
    response = spec.require_data("fit").response
    if response.bounds or response.y.min() < 0 or not any(f.location for f in spec.families):
        return ()
    problem, params = candidates.standardised(spec, fit)
    drawn = [problem.draw(params, stream(0, "sign", n)) for n in range(_DRAWN // spec.nobs + 1)]
    share = np.mean(spec.standardised.units.to_user(np.array(drawn)) < 0)
    if share < max(_EXCESS_SHARE, _UNSEEN_ROWS / spec.nobs):
        return ()
    cure = "family='lognormal' or 'gamma'"
    if not response.y.all() and spec.recipe.inflate != 0:
        cure += f" with inflate=0, or family=families.Censored({spec.family.name!r}, lower=0)"
    return (
        f"{spec.recipe.response_name!r} is never negative, but the fit puts {share:.0%} of its "
        f"probability below 0. If it cannot be negative, try {cure}.",
    )


@numerics()
def on_narrow(spec: Specification, options: FitOptions, fit: Solution) -> tuple[str, ...]:
    """Remarks on components that may only be rows that happen to lie close to a plane."""
    if spec.random_intercept or options.prior:
        return ()
    components, rows = spec.standardised.problem.components, fit.resp.sum(axis=1)
    widths = components.widths(fit.params, fit.resp)
    return tuple(
        f"With K = {spec.counted(len(rows))}, component {k + 1} is very narrow and holds only "
        f"about {rows[k]:.0f} rows. So few can lie close to one line by chance. Before you "
        "interpret it, see whether it remains with other seeds and with prior='weak'."
        for k in np.flatnonzero(components.narrow(rows, widths, PERHAPS_BY_CHANCE))
    )


def on_collapse(spec: Specification) -> tuple[str, ...]:
    """What in the response may have made every start collapse."""
    is_open = np.isinf(spec.require_data("fit").response.ends).any()
    runaway = "A component that holds almost only censored rows also counts as collapsed."
    return (runaway, *on_response(spec)) if is_open else on_response(spec)


def _has_several_caps(counts: Array) -> bool:
    """Whether the largest value is a pile, and others like it lie above the median.

    Rounding makes piles too, but seldom at the largest value, where rows are scarce.
    """
    least = max(_PILE_ROWS, piles.least_pile(counts))
    upper = counts[np.cumsum(counts) > counts.sum() / 2]
    caps = upper[upper >= max(least, _CAP_SHARE * counts[-1])]
    return bool(counts[-1] >= least and len(caps) > 1 and caps.sum() >= _END_SHARE * counts.sum())


def on_response(spec: Specification) -> tuple[str, ...]:
    """Remarks on a continuous response whose exact values pile up somewhere."""
    if spec.family.discrete:
        return ()
    design, name = spec.require_data("fit"), spec.recipe.response_name
    response, repeats = design.response, weights.by_kind(spec.recipe, design.weights)[0]
    exact = ~response.is_censored & (response.y != spec.recipe.inflate)
    if not exact.any():
        return ()
    values, counts = piles.tally(response.y[exact], None if repeats is None else repeats[exact])
    shares = counts / spec.nobs
    caps: tuple[str, ...] = ()
    if not response.bounds and _has_several_caps(counts):
        caps = (
            f"{name!r} piles up at its largest value and at some lower ones, as if top-coded at a "
            "cap that varies, for instance by year. If so, put each row's cap in a column 'cap', "
            f"and use family=families.Censored({spec.family.name!r}, upper='cap').",
        )
    for end, word, bound in ((-1, "largest", "upper"), (0, "smallest", "lower")):
        if counts[end] >= max(_PILE_ROWS, _END_SHARE * spec.nobs, piles.least_pile(counts)):
            cure = f"families.Censored({spec.family.name!r}, {bound}={float(values[end])!r})"
            return (
                f"{shares[end]:.0%} of {name!r} equals its {word} value, {values[end]:g}, "
                "as if top-coded or censored. The model takes those values as exact. If they stand "
                f"for values beyond, use family={cure}." + _suggest_inflate(spec, values[end]),
                *caps,
            )
    if counts.max() >= max(_PILE_ROWS, _HEAP_SHARE * spec.nobs):
        heap = values[counts.argmax()]
        return (
            f"{name!r} is heaped: {shares.max():.0%} of it equals {heap:g}. A continuous "
            "family may spend components on the heaps. For rounded values use families.Interval, "
            "and for counts a count family." + _suggest_inflate(spec, heap),
        )
    return caps
