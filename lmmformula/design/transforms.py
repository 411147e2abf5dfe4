"""Transforms that learn from the rows of the fit, and keep what they learnt in a plain dict."""

import inspect
from typing import Any

import numpy as np
import pandas as pd

from lmmformula.design import engines, limits


def is_stateful(function: Any) -> bool:
    return function is pd.cut or function is pd.qcut or engines.is_stateful(function)


def call_stateful(function: Any, state: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
    """Apply a transform, first filling `state` if it is empty, from the values that are present."""
    apply = _binned if function is pd.cut or function is pd.qcut else engines.call_stateful
    if not state and engines.is_basis(function):
        asked = [*args[1:2], *(kwargs.get(key, 1) for key in ("df", "degree", "knots"))]
        width = max(int(n) if isinstance(n, int | np.integer) else np.size(n) for n in asked)
        limits.check_design(np.size(args[0]) if args else 1, {"this transform": width})
    if not state and args and getattr(args[0], "ndim", 0) == 1 and pd.isna(args[0]).any():
        apply(function, state, args[0][pd.notna(args[0])], *args[1:], **kwargs)
    return apply(function, state, *args, **kwargs)


def _binned(function: Any, state: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
    """pd.qcut or pd.cut. Edges taken from the data are kept, and their end bins are left open."""
    given = inspect.signature(function).bind(*args, **kwargs).arguments
    if given.get("retbins") or np.ndim(given.get("bins", 0)):
        return function(**given)
    values = given["x"]
    if not state:
        state["range"] = [values.min(), values.max()]
        state["edges"] = function(**given, retbins=True)[1]
    options = {key: given[key] for key in given.keys() - {"x", "q", "bins"}}
    options.setdefault("include_lowest", function is pd.qcut)
    return pd.cut(values.clip(*state["range"]), state["edges"], **options)
