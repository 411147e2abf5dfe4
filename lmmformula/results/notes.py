"""What a mixture's summary must say beyond its tables. Notes with a category are also warnings."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lmmformula._arrays import Array
from lmmformula.exceptions import BoundaryWarning, ConvergenceWarning, DataWarning
from lmmformula.results.base import Note
from lmmformula.results.fit import COLLAPSED

_LIMITS = {
    "zero": "each cluster lies wholly in one component, as in GlobalMixture with groups",
    "infinity": "clusters do not differ in their weights, as in GlobalMixture without groups",
}


def on_ties(y: Array, name: str) -> list[str]:
    """Remarks on a continuous response that piles up at some value."""
    values, counts = np.unique(y, return_counts=True)
    for end, word in ((-1, "largest"), (0, "smallest")):
        if counts[end] >= max(10, 0.02 * len(y), 5 * np.median(counts)):
            return [
                f"{counts[end] / len(y):.0%} of {name!r} equals its {word} value, {values[end]:g}, "
                "as if top-coded or censored. The model takes those values as exact."
            ]
    if counts.max() >= max(10, 0.1 * len(y)):
        return [
            f"{name!r} is heaped: {counts.max() / len(y):.0%} of it equals "
            f"{values[counts.argmax()]:g}. A continuous family may spend components on the heaps; "
            "for counts use a count family."
        ]
    return []


def _of_fit(results: Any) -> Iterator[Note]:
    if results._run.applied:
        yield "These parameters were estimated on other data, and applied to these rows.", None
    if not results.converged:
        yield (
            "The fit did not converge. Raise maxiter, or try fewer components.",
            ConvergenceWarning,
        )
    elif not results._covariance.concave:
        yield (
            "The likelihood curves upward in some direction here, so this is not a maximum"
            + ", or its Monte Carlo error is too large to tell" * (results._covariance.noise > 0.02)
            + ". Do not rely on the standard errors: raise n_starts, or try fewer components.",
            ConvergenceWarning,
        )
    besides = []
    if limit := getattr(results, "boundary", None):
        besides = results.model.param_names[results._layout.n_regression :]
        yield (
            f"The maximum is on the boundary where the total of alpha goes to {limit}: "
            f"{_LIMITS[limit]}. Only differences between components' Dirichlet parameters are "
            "identified, so those have no standard errors. The others' remain valid.",
            BoundaryWarning,
        )
    if text := results._unidentified_note(besides):
        causes = (
            "separation (a term predicts a component's response perfectly), "
            * results.model.family.discrete
        )
        yield (
            f"{text} The likelihood is flat in them. Usual causes are {causes}more components than "
            "the data can tell apart, a level that a component never meets, or a shape or weight "
            "at its limit. Try fewer components or terms.",
            BoundaryWarning,
        )
    simpler = {"t": ("df", "gaussian"), "negbin": ("dispersion", "poisson")}.get(
        results.model.family.name
    )
    if simpler and results.bse.filter(regex=rf"^{simpler[0]}\d").isna().any():
        yield (
            f"Where {simpler[0]} has no standard error, family={simpler[1]!r} may fit as well.",
            None,
        )
    if results.model.family.name == "t" and (results._params.shape[:, 1] <= 1).any():
        yield "A component has df <= 1 and so no mean; predict uses its centre.", BoundaryWarning


def _of_selection(results: Any) -> Iterator[Note]:
    run, k = results._run, results.n_components
    for reason in dict.fromkeys(run.skipped.values()):
        which = [n for n, why in run.skipped.items() if why == reason]
        # A collapse matters where it, and not the criterion, kept K from rising.
        decisive = reason == COLLAPSED and k == max(run.fits) and max(which) > k
        advice = " Look for outliers, heaping or top-coding in the response." * decisive
        yield (
            f"Skipped K = {', '.join(map(str, which))}: {reason}.{advice}",
            DataWarning if decisive else None,
        )
    if len(run.fits) > 1 and k == max(run.fits):
        yield (
            f"K = {k} is the largest candidate fitted, so a larger one may be better still. "
            "Widen n_components to see.",
            None,
        )
    if results.llf_mcse > 0:
        error = f"{results.llf_mcse:.3f}" if results.llf_mcse > 5e-4 else "below 0.001"
        yield f"The log-likelihood is a Monte Carlo estimate, with standard error {error}.", None


def of_mixture(results: Any) -> list[Note]:
    notes = [*_of_fit(results), *((remark, DataWarning) for remark in results._run.remarks)]
    notes += _of_selection(results)
    source = "come from the observed information"
    if results.cov_type == "cluster":
        source = "are robust, each row being its own cluster"
        if results.n_groups:
            source = "are robust to dependence within groups (sandwich)"
            if results.n_groups < max(30, 2 * results.n_params):
                notes.append(
                    (
                        f"With {results.n_groups} clusters, sandwich standard errors may be too "
                        "small.",
                        None,
                    )
                )
    text = f"Standard errors {source}, and take K as known."
    if (noise := results._covariance.noise) >= 0.005:
        text += f" Their own Monte Carlo error is up to about {noise:.0%}."
    return [*notes, (text, None)]
