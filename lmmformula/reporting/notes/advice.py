"""Notes on how the chosen fit suits its rows. They are written once, and kept with the fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lmmformula._numerics import numerics
from lmmformula.estimation import candidates
from lmmformula.inference.checks.findings import Finding, quick_check
from lmmformula.inference.misfit import Misfit
from lmmformula.likelihood.components.regression import PERHAPS_BY_CHANCE
from lmmformula.prediction.predictor import MixturePredictor
from lmmformula.prediction.rows import Rows
from lmmformula.records import changes
from lmmformula.records.changes import Change
from lmmformula.records.estimates import Candidate, MixtureEstimates
from lmmformula.records.specification import Specification
from lmmformula.reporting.notes import findings
from lmmformula.reporting.notes.piles import (
    censored_at,
    on_missed_bounds,
    on_response,
    suggest_inflate,
)
from lmmformula.reporting.notes.power import on_range_of_transform

_EXCESS = 4.0  # standard deviations by which the zeros must pass their expected number
_EXCESS_SHARE = 0.01  # of the rows; a smaller excess does not matter, however certain it is
_UNSEEN_ROWS = 5  # expected out of range; a right model then shows none under 1% of the time
_UNSEEN_SHARE = 0.002  # of the rows; less does not matter
_TRIED_ROWS = 500  # from which that expectation is found
_SURE = 3.0  # a gain must pass BIC's cost by so much, since several are looked for
# On the cost of sharing a factor. It holds the rows in components that were chosen to suit their
# own coefficients, and so overstates: on gun laws it is up to 1.2 times the saving, and truly none.
_OVERSTATED = 1.5
_BURDEN = 10  # columns of a factor
_FAR_ORIGIN = 10.0  # standard deviations; level and slope then correlate by 0.99 for that alone
_TRY = "alternatives() refits such changes, and ranks them by BIC."


@numerics()
def with_advice(spec: Specification, estimates: MixtureEstimates) -> MixtureEstimates:
    """`spec` is at the chosen K."""
    fit = estimates.candidates[spec.candidates[0]]
    assert fit.resp is not None
    misfit = Misfit(spec=spec, vector=fit.vector, resp=fit.resp, effects=fit.effects)
    errors = estimates.options.errors
    found = [finding for finding in quick_check(spec, fit, errors) if finding.flagged]
    advice = on_missed_bounds(spec.recipe, spec.require_data("fit").response)
    predictor = MixturePredictor.of_fit(spec, fit)
    advice += _on_changes(misfit, predictor, found, *_on_zeros(spec, fit))
    # Piles of tied values draw components to them, which one regression does not have.
    remarks = () if spec.kind == "RandomIntercept" else on_response(spec)
    advice += (*findings.notes(spec, errors, found, remarks + advice), *_on_spreads(misfit))
    if not (spec.effects or estimates.options.prior):
        advice += (*_on_narrow(spec, fit),)
    remarks += on_range_of_transform(predictor)
    return replace(estimates, remarks=remarks, advice=advice)


def _on_changes(
    misfit: Misfit, predictor: MixturePredictor, found: list[Finding], *on_family: str
) -> tuple[str, ...]:
    """The family first, since all else depends on it; then the terms, by what they would gain.

    `found` are the quick checks that were flagged.
    """
    on_terms = *_on_factors(misfit), *_on_residuals(misfit), *_on_trend(misfit.spec, found)
    by_gain = sorted(on_terms, reverse=True)
    notes = [*_on_range(predictor), *on_family, *(text for _, text in by_gain)]
    notes += _on_extrapolation(misfit)
    notes[:1] = [f"{first} {_TRY}" for first in notes[:1]]
    return (*notes, *_on_origins(misfit.spec))


def _on_origins(spec: Specification) -> Iterator[str]:
    """Random slopes on a term, such as a calendar year, that is never near 0."""
    z = spec.require_data("fit").z
    if not spec.effects.has_factor or np.ptp(z, axis=0).all():  # there is no intercept beside them
        return
    for name, values in zip(spec.effects.columns.names, z.T, strict=True):
        if np.ptp(values) and abs(values.mean()) > _FAR_ORIGIN * values.std():
            harm = "the random intercept and its correlations describe groups at 0"
            if spec.effects.covariance == "diagonal":
                harm = "the level and the slope are taken to be uncorrelated at 0"
            yield (
                f"{name!r} runs from {values.min():.4g} to {values.max():.4g}, far from 0, but "
                f"{harm}. Subtract a value in its range from it."
            )


def _on_factors(misfit: Misfit) -> Iterator[tuple[float, str]]:
    spec = misfit.spec
    k = spec.counted(len(misfit.resp))
    for term, columns in changes.large_factors(spec).items() if k > 1 else ():
        saved = (k - 1) * len(columns)
        # A few levels are no burden, so they must look alike: chance alone costs a half for each.
        price = misfit.cost if len(columns) >= _BURDEN else 1.0
        if (gain := saved * price - misfit.of_sharing(columns) / _OVERSTATED) > 0:
            yield (
                gain,
                f"Each of the {k} components has its own {len(columns)} coefficients for {term!r}, "
                f"which may not be worth {saved} more parameters. Try "
                f"{Change(shared=(term,)).arguments(spec)}.",
            )


def _on_residuals(misfit: Misfit) -> Iterator[tuple[float, str]]:
    spec, slopes = misfit.spec, misfit.of_slopes()
    found = {
        changes.adding_intercept(spec) or Change(): (
            misfit.of_levels() - misfit.cost,
            "The residuals of a group's rows tend to share a sign, so groups differ in level more "
            "than the model allows.",
        )
    }
    if slopes:
        term = max(slopes, key=slopes.__getitem__)
        found[Change(slope=term)] = (
            slopes[term] - 2 * misfit.cost,
            f"The residuals rise with {term!r} in some groups and fall in others, so groups "
            "differ in that slope more than the model allows.",
        )
    for change, (gain, text) in found.items():
        if gain > _SURE and change.applied(spec, [len(spec.families)]):
            yield gain, f"{text} Try {change.arguments(spec)}."


def _on_trend(spec: Specification, found: list[Finding]) -> Iterator[tuple[float, str]]:
    """The note on any trend among `found`, with its gain: half the square of its z statistic."""
    for finding in found:
        if finding.statistic.check == "trend":
            yield finding.distance**2 / 2, findings.on_trend(spec, finding)


def _on_spreads(misfit: Misfit) -> Iterator[str]:
    """Components that have much the same regression, and differ in their spread."""
    spec = misfit.spec
    if (ratio := misfit.mainly_in_spread()) is not None:
        text = (
            f"The components differ mainly in their spread, by a factor of up to {ratio:.1f}, and "
            "little in their means. They may describe heavy tails or unequal variances, and not "
            "kinds of unit with their own regressions."
        )
        is_gaussian = spec.family.name == "gaussian" and spec.distribution.base is spec.family
        if is_gaussian and not spec.mixing.shares_label and Change(family="t").applied(spec, [1]):
            text += " With family='t', fewer components may do."
        yield text


def _on_extrapolation(misfit: Misfit) -> list[str]:
    spec = misfit.spec
    far = misfit.extrapolated()
    if not far:
        return []
    k = max(far, key=far.__getitem__)
    (share, term), others = far[k], [str(other + 1) for other in far if other != k]
    text = (
        f"The mean of component {k + 1} is mostly extrapolation: {share:.0%} of the rows lie "
        f"beyond its own, chiefly in {term!r}. Its component_means and predictions there rest on "
        "the form of the regression alone."
    )
    text += f" The same holds for component {', '.join(others)}." * bool(others)
    if term in changes.shareable(spec):
        text += f" Try {Change(shared=(term,)).arguments(spec)}."
    return [text]


def _on_zeros(spec: Specification, fit: Candidate) -> Iterator[str]:
    """Counts with many more zeros than the fit expects."""
    design = spec.require_data("fit")
    is_count = spec.family.discrete and spec.recipe.levels is None and not design.response.bounds
    if not is_count or spec.n_masses or spec.effects or design.response.y.all():
        return
    predictor = MixturePredictor.of_fit(spec, fit)
    chance = np.exp(predictor.column(Rows.of_fit(design), lambda p: p.logpdf(np.zeros(1))))
    seen, expected, variance = (
        np.average(values, weights=design.weights)
        for values in (design.response.y == 0, chance, chance * (1 - chance))
    )
    if seen - expected > max(_EXCESS * np.sqrt(variance / spec.nobs), _EXCESS_SHARE):
        yield (
            f"{seen:.0%} of {spec.recipe.response_name!r} is 0, where the fit with K = "
            f"{len(fit.shares)} expects {expected:.0%}.{suggest_inflate(spec, 0)}"
        )


def _on_range(predictor: MixturePredictor) -> Iterator[str]:
    """A response that is never negative, or a share, where the fit often says otherwise."""
    spec = predictor.spec
    design, name = spec.require_data("fit"), spec.recipe.response_name
    y = design.response.y
    if design.response.bounds or y.min() < 0 or spec.family.discrete or spec.recipe.response_is_log:
        return
    top = next((top for top in (1, 100) if 0.8 * top < y.max() <= top), np.inf)
    if top == np.inf and not any(family.location for family in spec.families):
        return
    scaled = spec.standardised
    at = scaled.rows[scaled.problem.components.repeated.fair]
    at = at[:: len(at) // _TRIED_ROWS + 1]
    ends, rows = np.array([[np.nextafter(0.0, -1.0)], [top]]), Rows.of_fit(design)[at].marginal()
    below, within = predictor.table(rows, lambda p: np.array([p.cdf(end) for end in ends]), 2).mean(
        0
    )
    least = max(_UNSEEN_SHARE, _UNSEEN_ROWS / spec.nobs)
    if 1 - within > least:
        cure = "family='beta'" + " on it divided by 100" * (top == 100)
        if y.max() == top:
            cure = f"family={censored_at(spec, upper=top)}"
        if y.min() == 0:  # which a beta cannot give
            bounds = {"upper": top} if y.max() == top else {}
            cure = f"family={censored_at(spec, lower=0, **bounds)}"
        yield (
            f"{name!r} lies between 0 and {top}, but the fit puts {1 - within + below:.1%} of its "
            f"probability outside. If it is a share, try {cure}."
        )
    elif below > least:
        cure = "family='lognormal' or 'gamma'"
        if not y.all() and spec.recipe.inflate != 0:
            censored = f"family={censored_at(spec, lower=0)}"
            is_mixture = spec.kind != "RandomIntercept"
            cure = f"{cure} with inflate=0, or {censored}" if is_mixture else censored
        if not (y % 1).any() and y.min() <= 1:
            cure += "; for counts, family='negbin'"
        yield (
            f"{name!r} is never negative, but the fit puts {below:.1%} of its probability below 0. "
            f"If it cannot be negative, try {cure}."
        )


def _on_narrow(spec: Specification, fit: Candidate) -> Iterator[str]:
    """Components that may only be rows that happen to lie close to a plane."""
    assert fit.resp is not None
    (problem, params), resp = (
        candidates.standardised(spec, fit),
        fit.resp[:, spec.standardised.rows],
    )
    rows, widths = problem.held(resp), problem.components.widths(params, resp)
    for k in np.flatnonzero(problem.components.narrow(rows, widths, PERHAPS_BY_CHANCE)):
        yield (
            f"With K = {spec.counted(len(rows))}, component {k + 1} is very narrow and holds only "
            f"about {rows[k]:.0f} rows. So few can lie close to one line by chance. Before you "
            "interpret it, see whether it remains with other seeds and with prior='weak'."
        )
