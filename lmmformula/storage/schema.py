"""What a saved record holds, key by key, in each format. A released format never changes."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Maybe:
    """None, or `inner`."""

    inner: "Schema"


@dataclass(frozen=True)
class Each:
    """A list, or a dict with any keys, whose every value is `inner`."""

    inner: "Schema"


@dataclass(frozen=True)
class Added:
    """A key that older records lack, and the value that it is then given."""

    inner: "Schema"
    default: Any


# A dict stands for a record with exactly those keys.
Schema = type | tuple[type, ...] | Mapping[str, Any] | Maybe | Each | Added

_ARRAY, _NUMBER = np.ndarray, (int, float)

# Format 1. The blocks of terms are "own", "common" and "weights", the last for the mixing weights.
_FACTOR_1 = {
    "name": str,
    "code": str,  # Python, with the helpers `_operand`, `_stateful` and `C`
    "columns": Each(str),  # alias in the code -> column
    "lagged": Each(str),  # alias -> code that reads other rows
    "states": Each(dict),  # of each stateful transform
    "levels": Maybe(pd.Index),
    "pooled": bool,
}
_RECIPE_1 = {
    "engine": str,
    "formulas": Each(str),
    "response": Each(str),
    "terms": Each(Each(tuple)),  # by block
    "factors": Each(_FACTOR_1),
    "context": dict,  # the user's functions and constants
    "inputs": Each(Each(str)),
    "weights_argument": str,
    "series_names": Each(str),
    "kinds": Each(str),
    "types": Each(pd.Series),
    "names": Each(Each(str)),  # by block
    "column_terms": Each(Each(str)),  # by block
}
_DESIGN_1 = {
    "y": _ARRAY,
    "trials": _ARRAY,
    "x": _ARRAY,  # rows x terms
    "offset": Maybe(_ARRAY),
    "codes": Maybe(_ARRAY),
    "labels": Maybe(pd.Index),
    "w": _ARRAY,  # clusters, or else rows, x terms
    "table": pd.DataFrame,
    "keep": _ARRAY,
    "full_index": pd.Index,
}
_MODEL_1 = {
    "kind": str,  # the model's class
    "family": object,  # {"name", "options"} of a built-in one, or else the user's object
    "recipe": _RECIPE_1,
    "design": Maybe(_DESIGN_1),
    "candidates": Each(int),
    "labels": Maybe(pd.Index),
    "sizes": Maybe(_ARRAY),
    "nobs": int,
    "n_dropped": int,
}
_COVARIANCE_1 = {"root": _ARRAY, "flat": _ARRAY, "concave": bool, "noise": _NUMBER}
_CANDIDATE_1 = {
    "vector": _ARRAY,  # in the order of `params`
    "mixing": str,  # "dirichlet", "independent" or "grouped"
    "llf": _NUMBER,
    "llf_mcse": _NUMBER,
    "converged": bool,
    "starts": Each(list),  # by column
    "history": Each(list),  # by column
    "shares": _ARRAY,
    "log_alpha": Maybe(_ARRAY),  # components x groups
    "posterior": Maybe(_ARRAY),  # components x groups
    "resp": Maybe(_ARRAY),  # components x rows
    "covariance": Maybe(_COVARIANCE_1),
}
_MIXTURE_1 = {
    "method": str,
    "criterion": str,
    "cov_type": str,
    "n_starts": Maybe(int),
    "maxiter": int,
    "seed": int,
    "fits": Each(_CANDIDATE_1),  # by K
    "skipped": Each(str),  # by K
    "cv": Each(_NUMBER),  # by K
    "remarks": Each(str),
    "applied": bool,
}
_CLUSTER_1 = {
    "coef": _ARRAY,  # components x terms
    "shape": _ARRAY,
    "weights": _ARRAY,
    "llf": _NUMBER,
    "n_params": int,
    "converged": bool,
}
_LOCAL_1 = {"fits": Each(Maybe(_CLUSTER_1)), "fallback": _CLUSTER_1, "llfs": _ARRAY}
_INTERCEPT_1 = {
    "vector": _ARRAY,  # coefficients, sigma, sigma_group
    "covariance": _COVARIANCE_1,
    "llf": _NUMBER,
    "converged": bool,
    "effects": _ARRAY,  # by group
    "variances": _ARRAY,  # by group
}

# Format 2. The block of the mixing weights' terms is called "mixing".
# A factor's code also has the helpers `_kept` and `_exp10`, and aliases such as `_c0`.
# A response's numerical bounds, and whether it is an interval, are in the recipe's "context", as
# {"<response>": {"interval", "bounds"}}. A family that wraps another has that one under "family".
_FACTOR_2 = _FACTOR_1 | {
    "boolean": Added(bool, False),
    "indexed": Added(bool, False),
    "digest": Added(Maybe(str), None),
}
_RECIPE_2 = {key: inner for key, inner in _RECIPE_1.items() if key != "weights_argument"} | {
    "factors": Each(_FACTOR_2),
    "mixing_argument": str,
    "inflate": Added(Maybe(_NUMBER), None),  # with it, each K of the record counts the point mass
    "levels": Added(Maybe(pd.Index), None),  # of an ordered response
    "component_terms": Added(Each(Each(tuple)), []),  # by listed component
    "component_names": Added(Each(Each(str)), []),
}
_DESIGN_2 = _DESIGN_1 | {
    "weights": Added(Maybe(_ARRAY), None),  # rows; the recipe's inputs say of which kind
    "response": Added(Each(_ARRAY), {}),  # what else each row's response carries, by name
}
_ROW_MARKS_2 = {"named": Each(int), "in_order": int, "kept": int, "by_source": Each(int)}
_MODEL_2 = _MODEL_1 | {
    "recipe": _RECIPE_2,
    "design": Maybe(_DESIGN_2),
    "removed_rows": Added(Maybe(_ROW_MARKS_2), None),
    "listed": Added(list, []),  # each listed component's family; None where it is "family"
    "common_shape": Added(bool, False),
    "n_censored": Added(Maybe(int), None),
    "auto": Added(bool, False),
    "random_intercept": Added((bool, str), False),
    "sample_size": Added(Maybe(int), None),  # the sum of any frequencies; "nobs" counts the rows
    "mean_weight": Added(_NUMBER, 1.0),  # of the rows' sampling weights
    "design_effect": Added(_NUMBER, 1.0),  # their mean square, over their squared mean
}

# The posterior of each group's standard normal intercept b: normal given the component, with a
# "variance", or else on a lattice.
_INTERCEPTS_2 = {
    "scale": _ARRAY,  # components: the multipliers of b
    "b": _ARRAY,  # components x groups, or else nodes
    "mass": _ARRAY,  # components x groups, or else components x nodes
    "variance": Maybe(_ARRAY),  # components x groups
    "bounds": Maybe(_ARRAY),  # each group's first node, then the number of nodes
    "spacing": Maybe(_ARRAY),  # groups
}
_ERROR_CLUSTERS_2 = Added(Maybe({"name": str, "count": int, "codes": Maybe(_ARRAY)}), None)
_INTERCEPT_2 = _INTERCEPT_1 | {
    "llf_mcse": Added(_NUMBER, 0.0),
    "cov_type": Added(str, "nonrobust"),
    "error_clusters": _ERROR_CLUSTERS_2,
    "intercepts": Added(Maybe(_INTERCEPTS_2), None),  # None: normal, by "effects" and "variances"
}
_CANDIDATE_2 = _CANDIDATE_1 | {
    "intercepts": Added(Maybe(_INTERCEPTS_2), None),
    "n_reached": Added(Maybe(int), None),
    "brief": Added(bool, False),
    "uncertainty": _NUMBER,  # the entropy of the labels; NaN if it is not known
}
_MIXTURE_2 = _MIXTURE_1 | {
    "fits": Each(_CANDIDATE_2),
    "advice": Added(Each(str), []),
    "prior": Added(Maybe(str), None),
    "error_clusters": _ERROR_CLUSTERS_2,
}

# Format 3. The terms of `re_formula` are the block "random". Under "intercepts", a "b" of three
# axes is a mixture of normals: (components or 1) x columns x atoms, with "bounds" for the groups.
_RECIPE_3 = _RECIPE_2 | {"counts": Added(bool, False)}
_DESIGN_3 = _DESIGN_2 | {"z": Added(Maybe(_ARRAY), None)}  # rows x random terms
_MODEL_3 = _MODEL_2 | {
    "recipe": _RECIPE_3,
    "design": Maybe(_DESIGN_3),
    "re_cov": Added(str, "full"),  # of those terms
}
_COVARIANCE_3 = _COVARIANCE_1 | {"mended": Added(bool, False)}
_ERROR_CLUSTERS_3 = Each({"name": str, "count": int, "codes": Maybe(_ARRAY)})  # by way
_INTERCEPT_3 = _INTERCEPT_2 | {
    "covariance": _COVARIANCE_3,
    "error_clusters": _ERROR_CLUSTERS_3,
    "advice": Added(Each(str), []),
}
_CANDIDATE_3 = _CANDIDATE_2 | {
    "covariance": Maybe(_COVARIANCE_3),
    "group_shares": Added(Maybe(_ARRAY), None),
}
_MIXTURE_3 = _MIXTURE_2 | {
    "fits": Each(_CANDIDATE_3),
    "error_clusters": _ERROR_CLUSTERS_3,
}

# Format 4. A RandomIntercept is saved as a mixture of one component.
_DESIGN_4 = _DESIGN_3 | {"group_weights": Added(Maybe(_ARRAY), None)}  # rows
_STRATA_4 = {
    "name": str,
    "codes": Maybe(_ARRAY),  # rows
    "sizes": _ARRAY,  # strata: their sampling units in the whole sample
    "observations": _ARRAY,  # strata: their rows in the whole sample, with any frequencies
    "single_psu": str,
}
_RELATIONS_4 = {
    "names": Each(str),  # of the outer levels
    "labels": Each(pd.Index),  # by outer level
    "codes": _ARRAY,  # groups x outer levels
    "points": _ARRAY,  # groups x coordinates
    "on_sphere": bool,
    "looks_like_degrees": bool,
}
_SHARED_4 = {"precision": _ARRAY, "linear": _ARRAY, "settled": bool}  # the groups' normal sites
_RECIPE_4 = _RECIPE_3 | {
    "weight_scaling": Added(str, "effective"),
    "outer_levels": Added(Each(Each(str)), []),  # the columns of each
    "spatial_metric": Added(str, "euclidean"),
}
_MODEL_4 = _MODEL_3 | {
    "recipe": _RECIPE_4,
    "design": Maybe(_DESIGN_4),
    "weights_vary": Added(bool, False),  # the sampling weights vary within groups
    "auto_power": Added(Each(int), []),  # which families' Box-Cox power was chosen from the data
    "relations": Added(Maybe(_RELATIONS_4), None),
}
_CANDIDATE_4 = _CANDIDATE_3 | {"shared": Added(Maybe(_SHARED_4), None)}
_MIXTURE_4 = _MIXTURE_3 | {"fits": Each(_CANDIDATE_4), "strata": Added(Maybe(_STRATA_4), None)}

# By format: the record "model", and the record "fit" for each kind of model.
FORMATS: dict[int, dict[str, Schema]] = {
    1: {
        "model": _MODEL_1,
        "LatentMixture": _MIXTURE_1,
        "GlobalMixture": _MIXTURE_1,
        "LocalMixture": _LOCAL_1,
        "RandomIntercept": _INTERCEPT_1,
    },
    2: {
        "model": _MODEL_2,
        "LatentMixture": _MIXTURE_2,
        "GlobalMixture": _MIXTURE_2,
        "LocalMixture": _LOCAL_1,
        "RandomIntercept": _INTERCEPT_2,
    },
    3: {
        "model": _MODEL_3,
        "LatentMixture": _MIXTURE_3,
        "GlobalMixture": _MIXTURE_3,
        "LocalMixture": _LOCAL_1,
        "RandomIntercept": _INTERCEPT_3,
    },
    4: {
        "model": _MODEL_4,
        "LatentMixture": _MIXTURE_4,
        "GlobalMixture": _MIXTURE_4,
        "LocalMixture": _LOCAL_1,
        "RandomIntercept": _MIXTURE_4,
    },
}


class SchemaError(ValueError):
    """A record is not what its format says."""


def check(record: dict[str, Any], version: int) -> None:
    """Hold a whole record, of a model and perhaps its fit, to a format. Fill in what is Added."""
    _check(record, {"model": FORMATS[version]["model"], "fit": object}, "record")
    _check(record["fit"], Maybe(FORMATS[version][record["model"]["kind"]]), "record.fit")


def _check(value: Any, schema: Schema, path: str) -> None:
    if isinstance(schema, Added):
        _check(value, schema.inner, path)
    elif isinstance(schema, Maybe):
        if value is not None:
            _check(value, schema.inner, path)
    elif isinstance(schema, Each):
        _check(value, (list, dict), path)
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            _check(item, schema.inner, f"{path}[{key!r}]")
    elif isinstance(schema, Mapping):
        _check(value, dict, path)
        for key, inner in schema.items():
            if isinstance(inner, Added):
                value.setdefault(key, copy(inner.default))
        if wrong := set(value) ^ set(schema):
            raise SchemaError(f"{path} differs from its format in {sorted(wrong)}")
        for key, inner in schema.items():
            _check(value[key], inner, f"{path}.{key}")
    elif not isinstance(value.item() if isinstance(value, np.generic) else value, schema):
        raise SchemaError(f"{path} holds a {type(value).__name__}")
