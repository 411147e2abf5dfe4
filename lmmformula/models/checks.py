"""The refusals, of data or of options, that several models share."""

from collections.abc import Mapping

from lmmformula.records.specification import Specification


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


def refuse_options(model: str, given: Mapping[str, object], reasons: Mapping[str, str]) -> None:
    """For the options of the mixtures that another model does not take."""
    for argument, reason in reasons.items():
        if argument in given:
            raise TypeError(f"{model} takes no {argument}=: {reason}.")
