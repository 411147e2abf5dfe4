"""Specifications and estimates, to and from the records of the newest format."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from lmmformula._arrays import Array
from lmmformula.families.distribution import joint_support
from lmmformula.likelihood import mixing
from lmmformula.likelihood.related.fitted import SharedFit
from lmmformula.records.covariance import Covariance
from lmmformula.records.error_clusters import ErrorClusters, Errors
from lmmformula.records.estimates import (
    Candidate,
    ClusterMixture,
    Estimates,
    FitOptions,
    LocalEstimates,
    MixtureEstimates,
)
from lmmformula.records.evidence import Evidence
from lmmformula.records.row_marks import RowMarks
from lmmformula.records.specification import Kind, Specification, effects_of
from lmmformula.records.strata import Strata
from lmmformula.storage.design_records import (
    Record,
    fields_of,
    read_design,
    read_recipe,
    read_relations,
    write_design,
    write_recipe,
    write_relations,
)
from lmmformula.storage.effects_records import read_effects, write_effects, write_shared
from lmmformula.storage.family_records import read_family, write_family


def write_specification(spec: Specification) -> Record:
    return {
        "kind": spec.kind,
        "family": write_family(spec.family),
        "recipe": write_recipe(spec.recipe),
        "design": spec.design and write_design(spec.design),
        "candidates": list(spec.candidates),
        "labels": spec.labels,
        "sizes": spec.sizes,
        "nobs": spec.n_rows,
        "n_dropped": spec.n_dropped,
        "listed": [None if own is spec.family else write_family(own) for own in spec.listed],
        "common_shape": spec.common_shape,
        "n_censored": spec.n_censored,
        "auto": spec.auto,
        "auto_power": list(spec.auto_power),
        "random_intercept": spec.effects.is_shared or (bool(spec.effects) and "by_component"),
        "re_cov": spec.effects.covariance,
        "relations": spec.relations and write_relations(spec.relations),
        "sample_size": spec.nobs,
        "weights_vary": spec.weights_vary,
        "mean_weight": spec.mean_weight,
        "design_effect": spec.design_effect,
        "removed_rows": spec.removed_rows and fields_of(spec.removed_rows),
    }


def _restore_level_values(record: Record, values: Array) -> None:
    """Up to format 2, ordered numbers that did not rise were saved as 0, 1, 2, ..."""
    for family in filter(None, [record["family"], *record["listed"]]):
        if not isinstance(family, dict) or np.array_equal(family["options"]["levels"], values):
            return
        family["options"]["levels"] = values.tolist()
    if design := record["design"]:
        design["y"] = values[design["y"].astype(int)]
    if (mass := record["recipe"]["inflate"]) in range(len(values)):
        record["recipe"]["inflate"] = float(values[int(mass)])


def read_specification(record: Record, supplied: Mapping[str, Any]) -> Specification:
    """`supplied` holds objects to use in place of the saved copies of the user's own."""
    if record["recipe"]["levels"] is not None:
        _restore_level_values(record, read_recipe(record["recipe"], supplied).level_values)
    family = read_family(record["family"], supplied)
    relations = record["relations"] and read_relations(record["relations"])
    design = record["design"] and read_design(record["design"], relations)
    n_censored = record["n_censored"]
    if n_censored is None:
        n_censored = int(design.response.is_censored.sum()) if design else 0
    listed = tuple(
        family if saved is None else read_family(saved, supplied, f"family{number}")
        for number, saved in enumerate(record["listed"], 1)
    )
    recipe = read_recipe(record["recipe"], supplied)
    recipe.support = joint_support(listed or (family,))
    intercept = record["random_intercept"] or record["kind"] == "RandomIntercept"
    return Specification(
        kind=record["kind"],
        family=family,
        listed=listed,
        common_shape=record["common_shape"],
        n_censored=n_censored,
        recipe=recipe,
        design=design,
        relations=relations,
        candidates=tuple(record["candidates"]),
        labels=record["labels"],
        sizes=record["sizes"],
        n_rows=record["nobs"],
        n_dropped=record["n_dropped"],
        auto=record["auto"],
        auto_power=tuple(record["auto_power"]),
        effects=effects_of(
            recipe,
            design,
            bool(intercept),
            "by_component" if intercept == "by_component" else record["re_cov"],
        ),
        nobs=record["sample_size"] or record["nobs"],
        weights_vary=record["weights_vary"],
        mean_weight=record["mean_weight"],
        design_effect=record["design_effect"],
        removed_rows=record["removed_rows"] and RowMarks(**record["removed_rows"]),
    )


def _write_errors(errors: Errors) -> Record:
    ways = [fields_of(way) for way in errors.ways]
    strata = errors.strata and fields_of(errors.strata)
    return {"cov_type": errors.cov_type, "error_clusters": ways, "strata": strata}


def _read_errors(record: Record) -> Errors:
    ways = tuple(ErrorClusters(**way) for way in record["error_clusters"])
    strata = record["strata"] and Strata(**record["strata"])
    return Errors(cov_type=record["cov_type"], ways=ways, strata=strata)


def _write_candidate(candidate: Candidate) -> Record:
    return {
        "vector": candidate.vector,
        "mixing": candidate.mixing.name,
        "llf": candidate.llf,
        "llf_mcse": candidate.llf_mcse,
        "converged": candidate.converged,
        **fields_of(candidate.evidence),
        "uncertainty": candidate.uncertainty,
        "shares": candidate.shares,
        "group_shares": candidate.group_shares,
        "log_alpha": candidate.log_alpha,
        "posterior": candidate.posterior_pi,
        "resp": candidate.resp,
        "intercepts": candidate.effects and write_effects(candidate.effects),
        "shared": candidate.shared and write_shared(candidate.shared),
        "covariance": candidate.covariance and fields_of(candidate.covariance),
    }


def _read_candidate(record: Record) -> Candidate:
    return Candidate(
        vector=record["vector"],
        mixing=mixing.BY_NAME[record["mixing"]],
        llf=record["llf"],
        llf_mcse=record["llf_mcse"],
        converged=record["converged"],
        evidence=Evidence(**{field.name: record[field.name] for field in fields(Evidence)}),
        uncertainty=record["uncertainty"],
        shares=record["shares"],
        group_shares=record.get("group_shares"),
        log_alpha=record["log_alpha"],
        posterior_pi=record["posterior"],
        resp=record["resp"],
        effects=record["intercepts"] and read_effects(record["intercepts"]),
        shared=record["shared"] and SharedFit(**record["shared"]),
        covariance=record["covariance"] and Covariance(**record["covariance"]),
    )


def _write_mixture(estimates: MixtureEstimates) -> Record:
    options = estimates.options
    return {
        "method": options.method,
        "criterion": options.criterion,
        **_write_errors(options.errors),
        "n_starts": options.n_starts,
        "maxiter": options.maxiter,
        "seed": options.seed,
        "prior": options.prior,
        "fits": {k: _write_candidate(found) for k, found in estimates.candidates.items()},
        "skipped": dict(estimates.skipped),
        "cv": dict(estimates.cv),
        "remarks": list(estimates.remarks),
        "advice": list(estimates.advice),
        "applied": estimates.applied,
    }


def _read_mixture(record: Record) -> MixtureEstimates:
    options = FitOptions(
        method=record["method"],
        criterion=record["criterion"],
        errors=_read_errors(record),
        n_starts=record["n_starts"],
        maxiter=record["maxiter"],
        seed=record["seed"],
        prior=record["prior"],
    )
    return MixtureEstimates(
        options=options,
        candidates={k: _read_candidate(found) for k, found in record["fits"].items()},
        skipped=record["skipped"],
        cv=record["cv"],
        remarks=tuple(record["remarks"]),
        advice=tuple(record["advice"]),
        applied=record["applied"],
    )


def _write_cluster(mixture: ClusterMixture) -> Record:
    return {
        "coef": mixture.coef,
        "shape": mixture.shape,
        "weights": mixture.pi,
        "llf": mixture.llf,
        "n_params": mixture.n_params,
        "converged": mixture.converged,
    }


def _read_cluster(record: Record) -> ClusterMixture:
    return ClusterMixture(
        coef=record["coef"],
        shape=record["shape"],
        pi=record["weights"],
        llf=record["llf"],
        n_params=record["n_params"],
        converged=record["converged"],
    )


def write_estimates(estimates: Estimates) -> Record:
    if isinstance(estimates, MixtureEstimates):
        return _write_mixture(estimates)
    return {
        "fits": [mixture and _write_cluster(mixture) for mixture in estimates.own],
        "fallback": _write_cluster(estimates.fallback),
        "llfs": estimates.llfs,
    }


def read_estimates(record: Record, kind: Kind) -> Estimates:
    if kind == "LocalMixture":
        return LocalEstimates(
            own=tuple(mixture and _read_cluster(mixture) for mixture in record["fits"]),
            fallback=_read_cluster(record["fallback"]),
            llfs=record["llfs"],
        )
    return _read_mixture(record)
