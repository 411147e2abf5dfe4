"""Notes on how the chosen fit suits its rows. They are written once, and kept with the fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lmmformula._numerics import numerics
from lmmformula.estimation import candidates
from lmmformula.likelihood.components.regression import PERHAPS_BY_CHANCE
from lmmformula.prediction.predictor import MixturePredictor
from lmmformula.prediction.rows import Rows
from lmmformula.records.estimates import Candidate, MixtureEstimates
from lmmformula.records.specification import Specification
from lmmformula.reporting.notes.piles import on_missed_bounds, on_response, suggest_inflate

_EXCESS = 4.0  # standard deviations by which the zeros must pass their expected number
_EXCESS_SHARE = 0.01  # of the rows; a smaller excess does not matter, however certain it is
_UNSEEN_ROWS = 5  # expected below 0; a right model then shows none under 1% of the time
_TRIED_ROWS = 2000  # from which that expectation is found


@numerics()
def with_advice(spec: Specification, estimates: MixtureEstimates) -> MixtureEstimates:
    """`spec` is at the chosen K."""
    fit = estimates.candidates[spec.candidates[0]]
    advice = on_missed_bounds(spec.recipe, spec.require_data("fit").response)
    advice += (*_on_sign(spec, fit), *_on_zeros(spec, fit))
    if not (spec.effects or estimates.options.prior):
        advice += (*_on_narrow(spec, fit),)
    return replace(estimates, remarks=on_response(spec), advice=advice)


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


def _on_sign(spec: Specification, fit: Candidate) -> Iterator[str]:
    """A response that is never negative, where the fit often is."""
    design = spec.require_data("fit")
    y = design.response.y
    if design.response.bounds or y.min() < 0 or not any(f.location for f in spec.families):
        return
    rows = Rows.of_fit(design)[spec.standardised.rows[:: spec.nobs // _TRIED_ROWS + 1]].marginal()
    below = np.nextafter(np.zeros(1), -1.0)
    share = MixturePredictor.of_fit(spec, fit).column(rows, lambda p: p.cdf(below)).mean()
    if share > max(_EXCESS_SHARE, _UNSEEN_ROWS / spec.nobs):
        cure = "family='lognormal' or 'gamma'"
        if not y.all() and spec.recipe.inflate != 0:
            cure += f" with inflate=0, or family=families.Censored({spec.family.name!r}, lower=0)"
        yield (
            f"{spec.recipe.response_name!r} is never negative, but the fit puts {share:.0%} of its "
            f"probability below 0. If it cannot be negative, try {cure}."
        )


def _on_narrow(spec: Specification, fit: Candidate) -> Iterator[str]:
    """Components that may only be rows that happen to lie close to a plane."""
    assert fit.resp is not None
    (problem, params), resp = (
        candidates.standardised(spec, fit),
        fit.resp[:, spec.standardised.rows],
    )
    rows, widths = resp.sum(axis=1), problem.components.widths(params, resp)
    for k in np.flatnonzero(problem.components.narrow(rows, widths, PERHAPS_BY_CHANCE)):
        yield (
            f"With K = {spec.counted(len(rows))}, component {k + 1} is very narrow and holds only "
            f"about {rows[k]:.0f} rows. So few can lie close to one line by chance. Before you "
            "interpret it, see whether it remains with other seeds and with prior='weak'."
        )
