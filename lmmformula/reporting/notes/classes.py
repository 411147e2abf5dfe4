"""The notes on classes and outside variables."""

import numpy as np

from lmmformula.inference.bch import Correction
from lmmformula.records.error_clusters import Errors, outermost_groups
from lmmformula.records.specification import Specification

_LEAST_ENTROPY = 0.6  # the usual rule of thumb
_LEAST_RIGHT = 0.6  # the share of a class that is assigned to it


def on_separation(correction: Correction, entropy: float) -> list[str]:
    if not correction.is_possible:
        return [
            "The classes are too poorly separated to correct for: some component is the likeliest "
            "for no unit, so the estimates are NaN. Use fewer components."
        ]
    right = np.diag(correction.table)
    if entropy >= _LEAST_ENTROPY and right.min() >= _LEAST_RIGHT:
        return []
    return [
        f"The classes are poorly separated: the entropy is {entropy:.2f}, and {right.min():.0%} of "
        f"component {right.argmin() + 1} is assigned to it. The correction may then be biased, and "
        "its intervals too short. Use fewer components, or put the variables in the model."
    ]


def on_correction(spec: Specification, errors: Errors, n_units: int) -> str:
    ways = [way.name for way in errors.ways]
    if not ways and (outermost := outermost_groups(spec)) is not None:
        ways = [outermost.name]
    if not ways and spec.labels is not None and not spec.mixing.shares_label:
        ways = [", ".join(map(str, spec.labels.names))]
    within = f", within the strata of {errors.strata.name}" if errors.strata else ""
    return (
        f"From {n_units:,} {'groups' if spec.mixing.shares_label else 'rows'}, corrected for "
        "misclassification (Bolck, Croon and Hagenaars). Standard errors allow for the fit's own, "
        f"and are {'clustered by ' + ' and by '.join(ways) if ways else 'robust'}{within}."
    )
