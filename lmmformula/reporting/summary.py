"""The tables that summaries are made of."""

from collections.abc import Iterable
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from lmmformula._arrays import Array
from lmmformula._messages import check_alpha
from lmmformula.likelihood.layout import Layout
from lmmformula.likelihood.names import Parameter
from lmmformula.reporting.tables import Table, number

Pairs = list[tuple[str, str]]
TIDY_COLUMNS = ["estimate", "se", "z", "pvalue", "lower", "upper"]  # for those of estimates_frame
EXPONENTIATED = "exp(coef)"  # the heading that replaces "coef"


def header_table(title: str, left: Pairs, right: Pairs) -> Table:
    return Table([[*a, *b] for a, b in zip_longest(left, right, fillvalue=("", ""))], title=title)


def estimates_frame(
    values: Array, errors: Array, names: Iterable[Any], alpha: float
) -> pd.DataFrame:
    """Estimates with their z tests and normal intervals."""
    check_alpha(alpha)
    with np.errstate(all="ignore"):
        z = values / errors
        margin = stats.norm.isf(alpha / 2) * errors
    columns = {"coef": values, "std err": errors, "z": z, "P>|z|": 2 * stats.norm.sf(np.abs(z))}
    columns |= {f"[{alpha / 2:g}": values - margin, f"{1 - alpha / 2:g}]": values + margin}
    return pd.DataFrame(columns, index=list(names))


def estimates_table(frame: pd.DataFrame, title: str, untested: int = 0) -> Table:
    """The last `untested` rows are spreads: they cannot be zero, and are never exponentiated."""
    rows: list[list[str]] = []
    for name, (value, error, z, p, low, high) in zip(frame.index, frame.to_numpy(), strict=True):
        is_spread = len(frame) - len(rows) <= untested
        test = ["", ""] if is_spread else [f"{z:.3f}", f"{p:.3f}"]
        label = f"{name} (not exp)" if is_spread and EXPONENTIATED in frame else name
        # A ratio near 1 needs the decimals of its error, or its interval would look like a point.
        is_close = EXPONENTIATED in frame and 1e-9 < error < 1e-3
        digits = 1 - int(np.floor(np.log10(error))) if is_close else 4
        estimate, *ends = (number(v, digits) for v in (value, low, high))
        rows.append([label, estimate, number(error), *test, *ends])
    return Table(rows, ["", *frame.columns], title)


def mixture_tables(
    frame: pd.DataFrame, layout: Layout, shares: Array, of_groups: Array | None
) -> list[Table]:
    """The estimates in `frame`, a table for each component, the shared terms and the weights."""
    held = [f"{share:.1%} of the rows" for share in shares]
    if of_groups is not None:
        held = [
            f"{text}, {share:.1%} of the groups"
            for text, share in zip(held, of_groups, strict=True)
        ]
    titles = [f"Component {k} ({text})" for k, text in enumerate(held, 1)]
    others = {
        "common": "Common to all components",
        "covariance": "Random effects",
        "group": layout.effects.noun.capitalize(),
        "extra_log": layout.effects.noun.capitalize(),  # the range of a field
        "dirichlet": "Dirichlet parameters (log alpha)",
        "concomitant": "Mixing weights: logits against component 1",
    }
    blocks: dict[str, dict[int, Parameter]] = {}
    for at, parameter in enumerate(layout.parameters):
        title = others.get(parameter.prefix or parameter.role)
        whose = parameter.component
        title = title or (titles[whose - 1] if whose else others["common"])
        blocks.setdefault(title, {})[at] = parameter
    tables = []
    for title, block in blocks.items():
        names = [p.name if p.role in ("mixing", "group") else p.label for p in block.values()]
        shapes = sum(not p.is_coefficient for p in block.values())
        tables.append(estimates_table(frame.iloc[list(block)].set_axis(names), title, shapes))
    return tables


def selection_table(selection: pd.DataFrame, chosen: int, criterion: str) -> Table:
    formats = {
        "llf": ".2f",
        "llf_mcse": ".3f",
        "n_params": "d",
        "aic": ".2f",
        "bic": ".2f",
        "cv": ".4f",
        "icl": ".2f",
        "bic_groups": ".2f",
        "sabic": ".2f",
    }
    selection = selection if criterion == "icl" else selection.drop(columns="icl")
    cells = [
        [format(v, formats.get(name, "")) for v in selection[name].tolist()] for name in selection
    ]
    labels = [f"{k}{' *' * (k == chosen)}" for k in selection.index]
    title = f"Number of components, by {criterion.upper()} (* is the one shown)"
    return Table(list(zip(labels, *cells, strict=True)), ["K", *selection.columns], title)
