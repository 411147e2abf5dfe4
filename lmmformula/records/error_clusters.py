"""The clusters and strata over which standard errors are robust, and the bootstrap resamples."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_choice, some, suggest
from lmmformula._typing import CovType
from lmmformula.design import weights
from lmmformula.design.build import Design
from lmmformula.design.relations import Relations, is_nested
from lmmformula.design.source import Variable, WholeSample
from lmmformula.likelihood.problem import Problem
from lmmformula.records.sampling_units import SamplingUnits, Stratified
from lmmformula.records.specification import Specification
from lmmformula.records.strata import Strata, nested_units, read_strata

_KEYS = "groups", "strata", "single_psu"


@dataclass(frozen=True, kw_only=True)
class ErrorClusters:
    """Those that ``cov_kwds`` names. Each holds whole groups of the model."""

    name: str
    count: int
    codes: Array | None  # of the rows; None once the data are removed


@dataclass(frozen=True, kw_only=True)
class Errors:
    """How standard errors are made."""

    cov_type: CovType = "nonrobust"
    # One way of clustering, or two; without any, the model's own independent units.
    ways: tuple[ErrorClusters, ...] = ()
    strata: Strata | None = None  # within which those clusters or units were drawn

    @classmethod
    def of(
        cls, spec: Specification, cov_type: CovType, cov_kwds: Mapping[str, Any] | None
    ) -> "Errors":
        """Return the errors that these arguments of ``fit`` ask for, once they are checked."""
        check_choice("cov_type", cov_type, get_args(CovType))
        given = _checked_keys(cov_kwds)
        # Weights and strata describe a survey, whose errors are never the model's own.
        is_survey = spec.weighting == weights.SAMPLING or "strata" in given
        if spec.relations is not None and spec.relations.outermost is None:
            is_survey = False  # only the rows' relative weights are used
            if given or cov_type != "nonrobust":
                raise _no_independent_units(
                    spec.relations,
                    "Robust, clustered and design-based errors need",
                    "Leave cov_type and cov_kwds out.",
                )
        if given and cov_type != "cluster" and "strata" not in given:
            raise ValueError("cov_kwds names clusters, so it goes with cov_type='cluster'.")
        if "groups" in given:
            cov_type = "cluster"
        elif is_survey and cov_type == "nonrobust":
            cov_type = "robust"
        is_saturated = spec.nobs <= len(spec.exog_names) and not spec.recipe.component_names
        if is_saturated and cov_type != "nonrobust":
            raise ValueError(
                "The model has a coefficient for each row and leaves no residuals, so robust "
                "errors would be 0. Use cov_type='nonrobust' without sampling_weights, or fewer "
                "terms."
            )
        if not given:
            return cls(cov_type=cov_type)
        sample = spec.whole_sample("fit")
        clusters = _cluster_variables(sample, given)
        outermost = outermost_groups(spec)
        if outermost is not None and not clusters:
            clusters = [_outermost_variable(sample, outermost)]
        strata = _strata_of_fit(sample, given, clusters) if "strata" in given else None
        ways = tuple(read_clusters(sample, each, strata, "cov_kwds") for each in clusters)
        for way in ways:
            _check_holds_groups(sample.design, way)
            _check_holds_outer_groups(outermost, way)
        return cls(cov_type=cov_type, ways=ways, strata=strata)

    def without_data(self) -> "Errors":
        """Return these errors with their names and counts, but without each row's codes."""
        ways = tuple(replace(way, codes=None) for way in self.ways)
        return replace(self, ways=ways, strata=self.strata and replace(self.strata, codes=None))

    def units(self, spec: Specification, problem: Problem) -> tuple[Problem, SamplingUnits]:
        """Return `problem` with its independent terms as clusters, and how those were sampled."""
        problem = problem.by_row() if spec.labels is None else problem
        rows = spec.standardised.rows[problem.clusters.bounds[:-1]]
        codes = [way.codes[rows] for way in self.ways if way.codes is not None]
        if spec.relations is not None and not codes:
            if (outermost := outermost_groups(spec)) is None or outermost.codes is None:
                raise _no_independent_units(
                    spec.relations, "This needs", "For a bootstrap, use kind='parametric'."
                )
            codes = [outermost.codes[rows]]
        stratified = None
        if self.strata is not None and self.strata.codes is not None:
            stratified = Stratified.of(
                codes[0] if codes else None,
                self.strata.codes[rows],
                self.strata.sizes,
                problem.counts,
            )
        ways = np.array(codes, int).reshape(-1, len(rows))
        return problem, SamplingUnits(ways=ways, stratified=stratified)


def outermost_groups(spec: Specification) -> ErrorClusters | None:
    """Return the outermost nested level of related groups, whose values are independent."""
    if spec.relations is None or (level := spec.relations.outermost) is None:
        return None
    codes = None if spec.design is None else spec.relations.codes[spec.design.codes, level]
    count = len(spec.relations.labels[level])
    return ErrorClusters(name=spec.relations.names[level], count=count, codes=codes)


def _outermost_variable(sample: WholeSample, outermost: ErrorClusters) -> Variable:
    """Return the `outermost` groups as a variable, also on rows outside the fit where possible."""
    if [outermost.name] in sample.recipe.outer_levels:
        return sample.read(outermost.name, "outer_groups")
    return Variable(outermost.name, pd.Series(outermost.codes), sample.used)


def _no_independent_units(relations: Relations, subject: str, cure: str) -> ValueError:
    """Return the error for what needs independent units, which the `subject` says."""
    return ValueError(
        f"{subject} independent sets of groups, and there are none: {relations.why_dependent}. "
        f"{cure}"
    )


def _check_holds_outer_groups(outermost: ErrorClusters | None, way: ErrorClusters) -> None:
    """Refuse clusters that divide one of the `outermost` groups, if there are any."""
    if outermost is None or outermost.codes is None or way.codes is None:
        return
    if not is_nested(outermost.codes, way.codes):
        raise ValueError(
            f"cov_kwds: {way.name!r} divides the outer groups {outermost.name!r}, or their strata "
            "do. The model ties the groups within each together, so errors can be clustered only "
            f"by {outermost.name!r}, which is the default, or by something that contains it whole."
        )


def _checked_keys(cov_kwds: Any) -> dict[str, Any]:
    """Return ``cov_kwds`` as a dict of known keys, less those of a survey's that are None."""
    if isinstance(cov_kwds, pd.Series | pd.DataFrame):
        cov_kwds = dict(cov_kwds.items())
    if not cov_kwds:
        return {}
    usage = (
        "cov_kwds takes one key for clusters, as in cov_kwds={'groups': 'state'}. A survey's "
        "sampling units and strata are {'groups': 'psu', 'strata': 'stratum'}, with 'single_psu' "
        "if need be."
    )
    if not isinstance(cov_kwds, Mapping):
        raise ValueError(usage)
    if unknown := [key for key in cov_kwds if key not in _KEYS]:
        raise ValueError(f"{usage} It has no {some(unknown)}.{suggest(unknown[0], _KEYS)}")
    given = {key: value for key, value in cov_kwds.items() if value is not None}
    if "strata" in given:
        return given
    if "single_psu" in given:
        raise ValueError("cov_kwds['single_psu'] is about strata, so name the 'strata' too.")
    return {"groups": cov_kwds.get("groups")} if "groups" in cov_kwds else {}


def _cluster_variables(sample: WholeSample, given: Mapping[str, Any]) -> list[Variable]:
    """Return the variable for each way of clustering that the keys of ``cov_kwds`` name."""
    if "groups" not in given:
        return []
    found = sample.read_several(given["groups"], "cov_kwds['groups']")
    if len(found) > 1 and "strata" in given:
        raise ValueError(
            f"cov_kwds['groups'] has {len(found)} columns, but with strata errors are clustered "
            "in one way. For a sample drawn in stages, give only the first stage's units; their "
            "labels may repeat across strata. For two ways, leave the strata out."
        )
    if len(found) > 2:
        raise ValueError(
            f"cov_kwds['groups'] has {len(found)} columns, but errors can be clustered in one "
            "way or two. Of two that are nested, give only the wider."
        )
    return found


def _strata_of_fit(
    sample: WholeSample, given: Mapping[str, Any], clusters: list[Variable]
) -> Strata:
    """Return the strata of ``cov_kwds``. Their units are the `clusters`, the groups or the rows."""
    variable = one_variable(sample, given["strata"], "cov_kwds['strata']")
    has_groups = sample.design.codes is not None
    if split := split_groups(sample.design, sample.encoded(variable, "cov_kwds")[0]):
        raise ValueError(
            f"cov_kwds: the strata {variable.name!r} vary within {split}. The model ties a "
            "group's rows together, so each must lie in one stratum. If labels of groups repeat "
            "across strata, pass both columns as groups=. Otherwise merge those strata, or leave "
            "the strata out of the fit and give them to direct_estimates(strata=, psu=)."
        )
    units = clusters or (sample.input("groups") if has_groups else [])
    return read_strata(sample, variable, units, given.get("single_psu", "error"), "cov_kwds")


def one_variable(sample: WholeSample, given: Any, argument: str) -> Variable:
    """Return the variable that the user gave for `argument`, which takes only one."""
    first, *others = sample.read_several(given, argument)
    if others:
        raise ValueError(
            f"{argument} takes one column. To combine several, pass data.groupby(columns).ngroup()."
        )
    return first


def read_clusters(
    sample: WholeSample, variable: Variable, strata: Strata | None, argument: str
) -> ErrorClusters:
    """Return the clusters in `variable`, whose labels are read within any `strata`."""
    codes, labels = sample.encoded(variable, argument)
    if strata is not None:
        codes = nested_units(variable.name, codes, labels, strata, argument)
    if not codes.any():
        raise ValueError(
            f"{argument}: {variable.name!r} has only one value, so it gives no standard errors. "
            "Name a column that tells the clusters apart."
        )
    return ErrorClusters(name=variable.name, count=int(codes.max()) + 1, codes=codes)


def split_groups(design: Design, codes: Array | None) -> str:
    """Return a phrase that names the groups within which the rows' `codes` vary; empty if none."""
    if design.codes is None or design.labels is None or codes is None:
        return ""
    first = np.unique(design.codes, return_index=True)[1]
    split = np.unique(design.codes[codes != codes[first][design.codes]])
    if not len(split):
        return ""
    return f"{len(split)} of the model's groups (such as {some(design.labels[split[:3]])})"


def _check_holds_groups(design: Design, way: ErrorClusters) -> None:
    """Refuse clusters that divide a group of the model."""
    if split := split_groups(design, way.codes):
        raise ValueError(
            f"cov_kwds: {way.name!r} varies within {split}. The model ties a group's rows "
            "together, so errors can be clustered only by something that contains each group "
            "whole. To cluster across groups, as by firm and by year, use GlobalMixture without "
            "groups. If these are a survey's sampling units within areas, make them the model's "
            "groups and the areas its outer_groups, or leave them out of the fit and give them to "
            "direct_estimates(psu=, strata=)."
        )
