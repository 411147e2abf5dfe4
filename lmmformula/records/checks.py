"""Refusals of data that a specification cannot be fitted to."""

from lmmformula._messages import some
from lmmformula.families.links import PositiveMean
from lmmformula.records.relation_checks import check_relations
from lmmformula.records.specification import Specification

_MOST_NORMAL_TERMS = 6  # of random effects, where they integrate out given the labels
_MOST_TERMS = 3  # where they are integrated numerically


def refuse_single_rows(spec: Specification, consequence: str, cure: str = "without groups") -> None:
    if spec.sizes is not None and spec.sizes.max() == 1:
        raise ValueError(
            f"groups: every cluster has only one row, so {consequence}. Check that the column is "
            f"not a row identifier, or use GlobalMixture {cure}."
        )


def check_rows(spec: Specification, *, by_cluster: bool) -> None:
    """Refuse a component that can have no row and, `by_cluster`, a cluster that fits in none."""
    barred, name = spec.barred, spec.recipe.response_name
    if spec.n_masses and barred[0].all():
        raise ValueError(
            f"inflate={spec.recipe.inflate:g}, but {name!r} never takes that value. Give the value "
            "at which it piles up, on the scale on which the formula writes it, or leave it out."
            + spec.recipe.interval
            * " An interval that only starts or ends there does not hold it: move or open that end."
        )
    if (idle := barred.all(axis=1)).any():
        raise ValueError(
            f"No value of {name!r} can come from component {idle.argmax() + 1}. Choose another "
            "family for it."
        )
    if by_cluster:
        spec.refuse_split_clusters()


def _check_row_effects(spec: Specification) -> None:
    """An effect for each row shows only as more spread than the family allows by itself."""
    trials = spec.require_data("This").response.trials
    is_binary = spec.distribution.takes_trials and trials.max() <= 1
    if is_binary or spec.recipe.levels is not None:
        refuse_single_rows(spec, "a random intercept would only rescale the coefficients")
    for family in spec.families:
        if family.shape_names:
            refuse_single_rows(
                spec,
                f"a random intercept would measure the same spread as {family.shape_names[0]!r} "
                f"of family={family.name!r}",
            )


def check_effects(spec: Specification) -> None:
    """Refuse random effects that these data, or this family, cannot have."""
    effects, argument = spec.effects, "re_formula" if spec.recipe.formulas else "exog_re"
    if spec.labels is None and spec.recipe.is_related:
        raise ValueError(
            "outer_groups and spatial relate groups to each other, so they need groups=, the "
            "column that names each row's cluster."
        )
    if spec.labels is None:
        raise ValueError(
            f"{argument if effects.has_terms else 'random_intercept'} needs groups=, the column "
            "that names each row's cluster."
        )
    _check_row_effects(spec)
    for kind in spec.components:
        if isinstance(family := kind.distribution.base, PositiveMean) and family.link != "log":
            raise ValueError(
                f"A normal random intercept can make the mean of {kind.distribution.description} "
                "negative. Use that family's log link."
            )
    if spec.weights_vary and len(effects) > _MOST_TERMS:
        raise ValueError(
            f"{argument} makes {len(effects)} columns ({some(effects.columns.names, 8)}). With "
            f"sampling_weights that vary within groups the limit is {_MOST_TERMS}, since a "
            "mixture's effects are then integrated numerically. Keep the slopes that vary most."
        )
    if spec.weights_vary and spec.relations and len(effects) == _MOST_TERMS:
        raise ValueError(
            f"{argument} makes {len(effects)} columns. With sampling_weights that vary within "
            f"groups the limit is {_MOST_TERMS}, and outer_groups or spatial count as one. Keep "
            "the slope that varies most."
        )
    check_relations(spec)
    if len(effects) > (_MOST_NORMAL_TERMS if spec.is_normal else _MOST_TERMS):
        raise ValueError(
            f"{argument} makes {len(effects)} columns ({some(effects.columns.names, 8)}). The "
            f"limit is {_MOST_NORMAL_TERMS} for Gaussian and lognormal components without "
            f"censoring or truncation, as for Box-Cox ones, and {_MOST_TERMS} for any other, whose "
            "effects are integrated numerically. Keep the slopes that vary most."
        )
