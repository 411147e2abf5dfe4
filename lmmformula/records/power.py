"""What the choice of a Box-Cox power, and the notes on it, both need to know of a model."""

import numpy as np

from lmmformula.families import BoxCox
from lmmformula.families.wrappers import layers
from lmmformula.records.specification import Specification

POWER_RANGE = (-2.0, 2.0)  # that power="auto" searches
# Of the response's digits, so many must survive its transform for any fit. The errors of
# predictions come from steps of a small part of a standard error, and so need more.
LEAST_DIGITS = 2.0
ENOUGH_DIGITS = 5.5


def box_cox_of(spec: Specification) -> dict[int, BoxCox]:
    """The model's Box-Cox families without their wrappers, by their places in `spec.families`."""
    bases = (layers(family)[1] for family in spec.families)
    return {at: base for at, base in enumerate(bases) if isinstance(base, BoxCox)}


def digits_kept(spec: Specification, family: BoxCox) -> float:
    """How many digits of a typical (y + shift)^power are left once 1 is subtracted from it."""
    shifted = spec.require_data("This").response.y + family.shift
    if not (shifted > 0).any():
        return np.inf
    log_size = float(family.power) * np.log10(np.median(shifted[shifted > 0]))
    return float(np.finfo(float).precision + min(log_size, 0.0))
