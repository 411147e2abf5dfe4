"""Random streams, and the one way to draw a category."""

import numpy as np

from lmmformula._arrays import Array
from lmmformula._typing import Seed


def as_seed(rng: Seed) -> int:
    """One integer from which every random stream of a call is derived."""
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**31))
    try:
        return int(np.random.default_rng(rng).integers(2**62))
    except (TypeError, ValueError):
        raise ValueError(
            f"rng must be a non-negative integer, a numpy Generator or None, not {rng!r}."
        ) from None


def stream(seed: int, purpose: str, *numbers: int) -> np.random.Generator:
    """The generator for one task, the same wherever and whenever the task runs."""
    return np.random.default_rng([seed, *numbers, *purpose.encode()])


def draw_category(probabilities: Array, rng: np.random.Generator) -> Array:
    """One category for each column of (..., categories, columns)."""
    reached = probabilities[..., :-1, :].cumsum(axis=-2)
    return (reached <= rng.random(probabilities[..., :1, :].shape)).sum(axis=-2)
