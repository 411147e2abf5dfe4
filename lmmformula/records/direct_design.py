"""The design that the errors of direct estimates follow: the fit's, or one that is given."""

from typing import Any

import numpy as np

from lmmformula._arrays import Array
from lmmformula._messages import warn
from lmmformula._typing import SinglePsu
from lmmformula.design import weights
from lmmformula.design.source import WholeSample
from lmmformula.exceptions import DataWarning
from lmmformula.records.error_clusters import (
    ErrorClusters,
    Errors,
    one_variable,
    read_clusters,
    split_groups,
)
from lmmformula.records.sampling_units import Stratified
from lmmformula.records.strata import Strata, read_strata

_ARGUMENT = "direct_estimates"


def groups_are_units(sample: WholeSample, domain: Array) -> bool:
    """Return whether the model's groups serve as sampling units where none are named.

    They do if some domain has rows of several groups. `domain` has each row's, or -1 for none.
    Where every domain lies within one group, the groups could give it no error.
    """
    if (codes := sample.design.codes) is None:
        return False
    a_group = np.zeros(domain.max() + 2, int)
    a_group[domain] = codes
    return bool(((codes != a_group[domain]) & (domain >= 0)).any())


def _stratified(sample: WholeSample, units: Array | None, strata: Strata | None) -> Stratified:
    """Return the design of the fit's rows. Without `units`, each observation is a unit."""
    n_rows = len(sample.used)
    counts = weights.by_kind(sample.recipe, sample.design.weights)[0]
    if strata is not None:
        assert strata.codes is not None
        sizes = strata.observations if units is None else strata.sizes
        return Stratified.of(units, strata.codes, sizes, counts)
    n_observations = n_rows if counts is None else counts.sum()
    size = n_observations if units is None else units.max() + 1
    return Stratified.of(units, np.zeros(n_rows, int), np.array([size]), counts)


def of_fit(sample: WholeSample, errors: Errors, by_groups: bool) -> Stratified:
    """Return the design of the fit's ``cov_kwds``.

    If that names no clusters, the units are the model's groups if `by_groups`, or else the rows.
    """
    if len(errors.ways) > 1:
        raise ValueError(
            "The fit's errors are clustered in two ways, but direct estimates follow one design. "
            "Pass its sampling units as psu=."
        )
    if any(part.codes is None for part in (*errors.ways, errors.strata) if part is not None):
        raise ValueError(
            "These results come from apply(), and the fit's cov_kwds describe other rows. Pass "
            "these rows' design as psu= and strata=, or psu=False if they are independent."
        )
    default = sample.design.codes if by_groups else None
    return _stratified(sample, errors.ways[0].codes if errors.ways else default, errors.strata)


def _warn_of_lost_strata(clusters: ErrorClusters, strata: Strata) -> None:
    """Warn if units are numbered within the fit's `strata`, without which they would be merged."""
    if clusters.codes is None or strata.codes is None:
        return
    if len(np.unique(strata.codes * clusters.count + clusters.codes)) > clusters.count:
        warn(
            f"psu= replaces the fit's whole design, so labels of {clusters.name!r} that repeat "
            f"across the strata {strata.name!r} count as one unit. If they are different units, "
            "pass strata= too.",
            DataWarning,
        )


def of_arguments(
    sample: WholeSample,
    errors: Errors,
    by_groups: bool,
    *,
    psu: Any,
    strata: Any,
    single_psu: SinglePsu,
) -> Stratified:
    """Return the design that the user's `psu` and `strata` describe, in place of that of `errors`.

    If `psu` is False the units are the rows. If it is None they are the model's groups where
    `by_groups`, and else the rows.
    """
    if psu is None and errors.ways:
        warn(
            f"strata= replaces the fit's whole design, so its clusters {errors.ways[0].name!r} are "
            "not used. Pass psu= too: the sampling units, or False if rows are independent.",
            DataWarning,
        )
    if psu is None:
        units = sample.input("groups") if by_groups else []
    else:
        units = [] if psu is False else [one_variable(sample, psu, "psu")]
    found = None
    if strata is not None:
        variable = one_variable(sample, strata, "strata")
        found = read_strata(sample, variable, units, single_psu, _ARGUMENT)
    if not units:
        return _stratified(sample, None, found)
    if psu is not None:
        clusters = read_clusters(sample, units[0], found, _ARGUMENT)
        if found is None and errors.strata is not None:
            _warn_of_lost_strata(clusters, errors.strata)
        return _stratified(sample, clusters.codes, found)
    assert found is not None
    if split := split_groups(sample.design, found.codes):
        raise ValueError(
            f"strata: {found.name!r} varies within {split}, so those cannot be the sampling "
            "units. Name the units with psu=, or pass psu=False if rows were drawn one by one."
        )
    return _stratified(sample, sample.design.codes, found)
