"""What a fit should say about its response."""

import numpy as np

from lmmformula.fitting.specification import Specification


def on_response(spec: Specification) -> tuple[str, ...]:
    """Remarks on a continuous response that piles up at some value."""
    if spec.family.discrete:
        return ()
    y, name = spec.require_data("fit").response.y, spec.recipe.response_name
    values, counts = np.unique(y, return_counts=True)
    for end, word in ((-1, "largest"), (0, "smallest")):
        if counts[end] >= max(10, 0.02 * len(y), 5 * np.median(counts)):
            return (
                f"{counts[end] / len(y):.0%} of {name!r} equals its {word} value, {values[end]:g}, "
                "as if top-coded or censored. The model takes those values as exact.",
            )
    if counts.max() >= max(10, 0.1 * len(y)):
        return (
            f"{name!r} is heaped: {counts.max() / len(y):.0%} of it equals "
            f"{values[counts.argmax()]:g}. A continuous family may spend components on the heaps; "
            "for counts use a count family.",
        )
    return ()
