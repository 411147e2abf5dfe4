"""The notes on a fit whose groups share effects."""

from collections.abc import Iterator

import numpy as np

from lmmformula._arrays import Array
from lmmformula._messages import some
from lmmformula.design import weights
from lmmformula.exceptions import BoundaryWarning, ConvergenceWarning
from lmmformula.likelihood.blocks.shared import RANGE, SPREADS
from lmmformula.likelihood.related.field import NEIGHBOURS
from lmmformula.likelihood.related.normal import Structure
from lmmformula.records.estimates import Candidate
from lmmformula.records.specification import Specification
from lmmformula.reporting.notes.fit import Note

_UNBOUNDED = 1.0  # a standard error of the log of the range, at which its interval spans 50 times


def relation_facts(spec: Specification) -> list[tuple[str, str]]:
    """Return the summary's lines on the outer levels and the field."""
    if (relations := spec.relations) is None:
        return []
    levels = zip(relations.names, relations.labels, strict=True)
    facts = [("Outer groups:", f"{name} ({len(labels)})") for name, labels in levels]
    if relations.has_field:
        facts.append(("Spatial field:", "haversine, in km" if relations.on_sphere else "Euclidean"))
    return facts


def on_settling(fit: Candidate) -> Iterator[Note]:
    """Say so if expectation propagation did not reach its fixed point at the estimates."""
    if fit.shared is not None and not fit.shared.settled:
        yield Note(
            "The iteration for the effects that groups share did not settle, as can happen where "
            "many groups fit two levels about equally well. Do not rely on the log-likelihood, the "
            "estimates or their errors. Try fewer components.",
            ConvergenceWarning,
        )


def on_range(spec: Specification, fit: Candidate, errors: Array) -> tuple[list[Note], Array]:
    """Return a note if the data do not bound the field's range.

    Also return the standard `errors` with 0 for any NaN that the note explains.
    """
    if spec.relations is None or not spec.relations.has_field:
        return [], errors
    layout = spec.layout(len(fit.shares))
    at = layout.positions.extra
    (in_range,) = at[RANGE]
    spread = fit.vector[at[SPREADS][-1]]
    field_range = fit.vector[in_range]
    explained = np.r_[in_range, layout.groups, layout.covariances]
    if spread == 0:
        why = "With sigma_spatial at 0 there is no field, and range_spatial has no meaning."
        explained = in_range
    elif field_range > spec.relations.extent:
        why = (
            "The data do not bound range_spatial from above: it is longer than the whole map. Only "
            "sigma_spatial**2 / range_spatial is well determined, which is what predictions use."
        )
    elif not errors[in_range] < _UNBOUNDED * field_range:
        why = (
            "The data do not bound range_spatial. With a short range the field cannot be told from "
            "the groups' own intercepts, and with a long one from the overall level."
        )
    else:
        return [], errors
    errors = errors.copy()
    lost = [layout.names[j] for j in np.sort(np.atleast_1d(explained)) if np.isnan(errors[j])]
    errors[explained] = 0.0
    without = f" Without standard errors: {some(lost)}." if lost and spread else ""
    return [
        Note(f"{why}{without} The other standard errors remain valid.", BoundaryWarning)
    ], errors


def on_relations(spec: Specification, fit: Candidate) -> Iterator[Note]:
    """Say how the log-likelihood is approximate, and how positions and weights were read."""
    if (relations := spec.relations) is None:
        return
    if len(fit.shares) > 1 or not spec.is_normal:
        yield Note(
            "The log-likelihood is approximate: the effects that groups share are integrated out "
            "by expectation propagation."
        )
    if Structure.of(relations.codes, relations.points, relations.on_sphere).is_approximate:
        yield Note(
            "The log-likelihood is approximate: the field at each position depends on "
            f"{NEIGHBOURS} neighbours only (Vecchia's approximation)."
        )
    if relations.looks_like_degrees:
        yield Note(
            "The positions look like degrees, but distances are Euclidean, and a degree of "
            "longitude is shorter than one of latitude. For distances in km, pass "
            "spatial=[longitude, latitude] and spatial_metric='haversine'."
        )
    if spec.weighting == weights.SAMPLING and relations.outermost is not None:
        yield Note(
            f"The groups' weights are scaled within each {relations.names[relations.outermost]!r}, "
            "as rows' weights are within a group. Its own weight is their mean."
        )
    elif spec.weighting == weights.SAMPLING:
        yield Note(
            "Only the rows' relative weights within each group are used, and the standard errors "
            f"are the model's, since {relations.why_dependent}. If groups were sampled with "
            "unequal chances, put what decided those in the formula."
        )
