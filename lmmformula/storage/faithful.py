"""The check, before a save, that the stored copy of the user's code computes what theirs does."""

import json
from functools import partial

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.build import Design
from lmmformula.design.censoring import read_written
from lmmformula.design.recipe import MATRICES, Recipe
from lmmformula.records.specification import Specification
from lmmformula.storage import plain
from lmmformula.storage.design_records import read_recipe, write_recipe

_ROWS = 500  # that are tried, spread over the data


def _columns(recipe: Recipe, design: Design) -> Array:
    kept = np.flatnonzero(design.keep)
    some = np.zeros(len(design.keep), bool)
    some[kept[:: len(kept) // _ROWS + 1]] = True
    where = design.table, some
    parts = [recipe.matrix(*where, *blocks).values for blocks in MATRICES]
    return np.column_stack([*parts, read_written(recipe, *where).y])


def check(spec: Specification, *, portable: bool = True) -> None:
    """Refuse a model whose formulas would give other columns once it is loaded."""
    writer = plain.Writer(spec.recipe.formulas.values(), portable=portable)
    text = json.dumps(writer.encode(write_recipe(spec.recipe)))
    if spec.design is None or not writer.pickled:
        return
    try:
        expected = _columns(spec.recipe, spec.design)
    except ValueError:  # these results cannot predict as they are, so there is nothing to lose
        return
    copy = read_recipe(
        json.loads(text, object_hook=partial(plain.decode, arrays=writer.arrays)), {}
    )
    same = partial(np.allclose, expected, rtol=1e-10, atol=0.0)
    try:
        if same(_columns(copy, spec.design)) or not same(_columns(spec.recipe, spec.design)):
            return  # in the second case the function is random
        reason = "the stored copy gives other values"
    except ValueError as error:
        reason = f"the stored copy fails: {error}"
    raise plain.refusal(", ".join(dict.fromkeys(writer.pickled)), reason)
