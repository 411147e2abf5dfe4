"""Refusals of outer levels and spatial fields that the data, or the model, cannot have."""

from itertools import combinations

import numpy as np

from lmmformula._messages import some
from lmmformula.design import limits
from lmmformula.design.relations import Relations
from lmmformula.likelihood.related.cholesky import MOST_WORK
from lmmformula.likelihood.related.problem import RelatedProblem
from lmmformula.records.specification import Specification

_FEWEST_POSITIONS = 3  # with two there is one distance, which cannot tell the range from the spread


def _check_levels(relations: Relations) -> None:
    """Refuse an outer level whose variance could not be told from another parameter."""
    for name, labels in zip(relations.names, relations.labels, strict=True):
        if len(labels) == 1:
            raise ValueError(
                f"outer_groups: {name!r} has only one value, so it has no variance. Leave it out."
            )
        if len(labels) == len(relations.codes):
            raise ValueError(
                f"outer_groups: each value of {name!r} holds only one group, so its variance could "
                "not be told from the groups' own. Leave it out, or name smaller groups."
            )
    for first, second in combinations(range(len(relations.names)), 2):
        n_cells = len(np.unique(relations.codes[:, [first, second]], axis=0))
        if len(relations.labels[first]) == n_cells == len(relations.labels[second]):
            raise ValueError(
                f"outer_groups: {some([relations.names[first], relations.names[second]])} divide "
                "the groups in the same way. Leave one out."
            )


def _check_positions(relations: Relations) -> None:
    """Refuse too few distinct positions for a field, or too many."""
    count = len(np.unique(relations.points, axis=0))
    if count < _FEWEST_POSITIONS:
        raise ValueError(
            f"spatial: a field needs groups at {_FEWEST_POSITIONS} or more distinct positions, but "
            f"there are {count}. Check the columns, or use outer_groups."
        )
    if count > limits.MAX_POSITIONS:
        raise ValueError(
            f"spatial: the groups lie at {count:,} distinct positions, and the limit is "
            f"{limits.MAX_POSITIONS:,}. Round the coordinates, so that close groups share one."
        )


def _check_effects(spec: Specification) -> None:
    """Refuse random effects of the groups' own that shared ones cannot join."""
    effects = spec.effects
    if not effects.is_shared:
        raise ValueError(
            "outer_groups and spatial move every component alike, so they do not go with a "
            "multiplier for each. Leave 'by_component' out."
        )
    if effects.has_factor and not spec.is_normal:
        raise ValueError(
            "Beside outer_groups or spatial, random slopes need Gaussian, lognormal or Box-Cox "
            "components without censoring or truncation. Keep the random intercept alone."
        )
    if effects.has_factor:
        z = spec.require_data("This").z
        if not np.allclose(z @ np.linalg.lstsq(z, np.ones(len(z)), rcond=None)[0], 1.0):
            raise ValueError(
                "outer_groups and spatial add to the groups' random intercept, so the random terms "
                f"({some(effects.columns.names)}) must include one."
            )


def check_relations(spec: Specification) -> None:
    """Refuse relations between groups that cannot be fitted."""
    if (relations := spec.relations) is None:
        return
    _check_effects(spec)
    _check_levels(relations)
    if relations.has_field:
        _check_positions(relations)
    problem = spec.standardised.problem
    assert isinstance(problem, RelatedProblem)
    try:
        _ = problem.structure.is_dense or problem.structure.pattern
    except MemoryError:
        raise ValueError(
            "These outer groups and positions tie too many groups to each other: one solution for "
            f"their effects would take over {MOST_WORK:.0e} operations, as when two crossed levels "
            "each have over 5,000 values. Leave a level out, merge its values, or round the "
            "coordinates."
        ) from None
