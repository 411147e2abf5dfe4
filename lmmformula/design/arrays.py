"""From arrays to a recipe, and the design of a fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmmformula.design import frames
from lmmformula.design.build import Design, learn
from lmmformula.design.columns import as_numbers, is_masked, normalise
from lmmformula.design.engines import Terms
from lmmformula.design.factors import Factor
from lmmformula.design.further import extended, union
from lmmformula.design.inputs import add_inputs, by_row
from lmmformula.design.reading import Reading
from lmmformula.design.recipe import Recipe


def _named_columns(values: Any, argument: str, prefix: str) -> list[tuple[str, Any]]:
    """The columns of an array or frame, named as statsmodels names them."""
    if hasattr(values, "columns"):
        return frames.Frame(values, argument).parts
    if isinstance(values, pd.Series):
        return [(prefix if values.name is None else str(values.name), values)]
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        values = np.asarray(values, dtype=object)
    values = values if is_masked(values) else np.asarray(values)
    if values.ndim not in (1, 2):
        raise ValueError(f"{argument} must have one or two dimensions, not shape {values.shape}.")
    if values.ndim == 1:
        return [(prefix if argument == "endog" else f"{prefix}1", values)]
    named, count, has_constant = [], 0, argument == "endog"
    for part in values.T:
        if not has_constant and len(part) > 1 and (normalise(part, argument).dropna() == 1).all():
            named.append(("const", part))
            has_constant = True
        else:
            count += 1
            named.append((f"{prefix}{count}", part))
    return named


def from_arrays(
    endog: Any,
    exog: Any,
    *,
    mixing: tuple[str, Any],
    common: Any,
    random: Any,
    inputs: Mapping[str, Any],
    missing: str,
    reading: Reading,
    further: Sequence[Any] = (),
) -> tuple[Recipe, Design]:
    """The same design as a formula would give, each column being a term of its own."""
    for argument, value in reading.columns.items():
        if isinstance(value, str):
            raise ValueError(
                f"The family's {argument.removeprefix('truncated_')}={value!r} names a column, but "
                "a model made from arrays has none. Pass the column's values, or use from_formula."
            )
    inputs = {**inputs, **reading.columns}
    given = [endog, exog, common, random, *inputs.values()]
    index = next((a.index for a in given if isinstance(a, pd.Series | pd.DataFrame)), None)
    index = pd.RangeIndex(len(endog)) if index is None else index
    columns: dict[str, pd.Series] = {}
    recipe = Recipe(
        engine="formulaic",
        mixing_argument=mixing[0],
        interval=reading.interval,
        bounds=reading.numbers,
        inflate=reading.inflate,
    )
    add_inputs(recipe, frames.Frame(pd.DataFrame(index=index)), columns, inputs)
    covariates = by_row(mixing[1], columns.get("<groups>"), index, mixing[0], is_fit=True)
    blocks = {
        "response": ("endog", endog, "y"),
        "own": ("exog", exog, "x"),
        "common": ("exog_common", common, "z"),
        "random": ("exog_re", random, "x_re"),
        "mixing": (mixing[0], covariates, "w"),
    }
    listed = [f"component {number}" for number in range(1, len(further) + 1)]
    for number, (block, values) in enumerate(zip(listed, further, strict=True), 1):
        if isinstance(values, str) and values.replace(" ", "") not in ("~1", "1"):
            raise ValueError(
                f"components: {block} has the formula {values!r}, but a model made from arrays has "
                "no columns to name. Pass the columns, as in Component(z), or use from_formula."
            )
        blocks[block] = (block, None if isinstance(values, str) else values, f"c{number}_x")
    for block, (argument, values, prefix) in blocks.items():
        terms: Terms = []
        for name, part in [] if values is None else _named_columns(values, argument, prefix):
            part = frames.aligned(part, index, argument)
            if block == "random" and name.startswith(prefix):
                # A marginal effect must move a regressor under its random slope too.
                regressors = (
                    n for b in ("own", "common") for (n,) in filter(None, recipe.terms[b])
                )
                name = next((n for n in regressors if columns[n].equals(part)), name)
            if (name,) in terms or not columns.setdefault(name, part).dropna().equals(
                part.dropna()
            ):
                if name != "const" or (name,) in terms:
                    raise ValueError(f"{argument}: the name {name!r} is used twice. Rename one.")
                columns[name] = columns[name].where(part.notna())
            if block != "response":
                as_numbers(part, name)
            recipe.factors[name] = Factor.lookup(name)
            terms.append((name,))
        recipe.terms[block] = terms or ([()] if block in ("own", "mixing") else [])
    recipe.response = [name for (name,) in recipe.terms.pop("response")]
    own, shared = reading.with_cutpoints(recipe.terms["own"], recipe.terms["common"])
    recipe.component_terms = [extended(own, shared, recipe.terms.pop(b), b) for b in listed]
    recipe.terms |= {"own": union(own, *recipe.component_terms), "common": shared}
    return recipe, learn(recipe, pd.DataFrame(columns).set_axis(index), missing, reading)
