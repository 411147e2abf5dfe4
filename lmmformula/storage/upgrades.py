"""From each saved format to the next. Keys that are merely new get their defaults in `schema`."""

from collections.abc import Callable

import numpy as np
from scipy.special import entr

from lmmformula.storage import schema
from lmmformula.storage.design_records import Record


def _from_1(record: Record) -> None:
    recipe = record["model"]["recipe"]
    recipe["mixing_argument"] = recipe.pop("weights_argument")
    for key in ("terms", "names", "column_terms"):
        recipe[key]["mixing"] = recipe[key].pop("weights")
    if record["fit"] and record["model"]["kind"] in ("LatentMixture", "GlobalMixture"):
        by_group = (
            record["model"]["kind"] == "GlobalMixture" and record["model"]["labels"] is not None
        )
        for fit in record["fit"]["fits"].values():
            labels = fit["posterior" if by_group else "resp"]
            fit["uncertainty"] = np.nan if labels is None else float(entr(labels).sum())


def _from_2(record: Record) -> None:
    if (fit := record["fit"]) and "error_clusters" in fit:
        fit["error_clusters"] = [fit["error_clusters"]] if fit["error_clusters"] else []


def _lone_effects(fit: Record) -> Record:
    """The posterior of a RandomIntercept's effects. Format 1 has only their means and variances."""
    if fit["intercepts"] is not None:
        return dict(fit["intercepts"])
    scale = fit["vector"][-1:]
    divisor = scale[0] or 1.0  # at 0 the effects and their variances are 0 too
    return {
        "scale": scale,
        "b": fit["effects"][None] / divisor,
        "variance": fit["variances"][None] / divisor**2,
        "mass": np.ones((1, len(fit["effects"]))),
        "bounds": None,
        "spacing": None,
    }


def _from_3(record: Record) -> None:
    """Write a RandomIntercept's fit as that of a mixture of one component."""
    model = record["model"]
    fit = record["fit"]
    if not fit or model["kind"] != "RandomIntercept":
        return
    n_groups = len(model["labels"])
    candidate = {key: fit[key] for key in ("vector", "covariance", "llf", "llf_mcse", "converged")}
    candidate |= {
        "mixing": "grouped",
        "starts": {
            "kind": ["pooled"],
            "llf": [fit["llf"]],
            "iterations": [0],
            "status": ["chosen"],
        },
        "history": {"iteration": [], "stage": [], "llf": []},
        "uncertainty": 0.0,
        "shares": np.ones(1),
        "log_alpha": np.zeros((1, n_groups)),
        "posterior": np.ones((1, n_groups)),
        "resp": model["design"] and np.ones((1, model["nobs"])),
        "intercepts": _lone_effects(fit),
    }
    record["fit"] = {key: fit[key] for key in ("cov_type", "error_clusters", "advice")} | {
        "method": "em",
        "criterion": "bic",
        "n_starts": 1,
        "maxiter": 1000,
        "seed": 0,
        "fits": {1: candidate},
        "skipped": {},
        "cv": {},
        "remarks": [],
        "applied": False,
    }


_STEPS: dict[int, Callable[[Record], None]] = {1: _from_1, 2: _from_2, 3: _from_3}


def upgrade(record: Record, version: int) -> None:
    """Bring a record to the newest format, in place, holding it to each format on the way."""
    schema.check(record, version)
    while version in _STEPS:
        _STEPS[version](record)
        version += 1
        schema.check(record, version)
