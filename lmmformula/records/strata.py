"""A survey's strata: reading them, checking them against its units, and counting those units."""

from dataclasses import dataclass
from typing import get_args

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_choice, some, warn
from lmmformula._typing import SinglePsu
from lmmformula.design.source import Variable, WholeSample
from lmmformula.exceptions import DataWarning

_MOST_UNITS = 0.5  # if fewer of the units than this share their labels, the sharing is a slip


@dataclass(frozen=True, kw_only=True)
class Strata:
    """The strata that have rows in the fit. Their sizes count the whole sample."""

    name: str
    codes: Array | None  # of the rows; None once the data are removed
    sizes: Array  # each stratum's number of sampling units
    observations: Array  # each stratum's number of rows, with their frequencies
    single_psu: SinglePsu

    @property
    def df(self) -> int:
        """The design's degrees of freedom: the sampling units less the strata."""
        return int(self.sizes.sum()) - len(self.sizes)


def read_strata(
    sample: WholeSample,
    variable: Variable,
    units: list[Variable],
    single_psu: SinglePsu,
    argument: str,
) -> Strata:
    """Return the strata in `variable`, once each is known to give a variance.

    The sampling units are the combinations of `units` within a stratum or, with none, the
    observations. `argument` is the user's name for the design, for messages.
    """
    check_choice("single_psu", single_psu, get_args(SinglePsu))
    codes, labels = sample.encoded(variable, argument)
    stratum = sample.combinations([variable])
    frequencies = sample.frequencies()
    stratum_in_sample = np.zeros(len(labels), int)
    stratum_in_sample[codes] = stratum[sample.used]

    def count(rows: Array, each: Array | None) -> Array:
        """Count these rows of the whole sample, `each` times, in each stratum of the fit."""
        return np.bincount(stratum[rows], each)[stratum_in_sample].astype(np.int64)

    is_counted = (stratum >= 0) & (frequencies > 0)
    observations = count(is_counted, frequencies[is_counted])
    sizes = observations
    if units:
        unit = np.where(is_counted, sample.combinations([variable, *units]), -1)
        sizes = count(~pd.Series(unit).duplicated().to_numpy() & (unit >= 0), None)
    _check_sizes(variable.name, labels, sizes, single_psu, argument)
    return Strata(
        name=variable.name,
        codes=codes,
        sizes=sizes,
        observations=observations,
        single_psu=single_psu,
    )


def _check_sizes(
    name: str, labels: pd.Index, sizes: Array, single_psu: SinglePsu, argument: str
) -> None:
    """Refuse strata that have one sampling unit, unless some may be centred."""
    if (sizes == 1).all():
        raise ValueError(
            f"{argument}: every stratum of {name!r} has only one sampling unit, so nothing varies "
            "within strata. The units are the clusters that you name, or else the model's groups. "
            "If the groups are the strata, leave the strata out of the fit, and give them to "
            "direct_estimates(strata=, psu=). Otherwise merge similar strata."
        )
    if single_psu == "error" and len(single := labels[sizes == 1]):
        option = "'single_psu': 'center' in cov_kwds"
        raise ValueError(
            f"{argument}: {len(single)} of the strata of {name!r} ({some(single)}) "
            f"{'has' if len(single) == 1 else 'have'} only one sampling unit, which gives no "
            "variance. Merge each with a similar stratum, or pass "
            f"{option if argument == 'cov_kwds' else 'single_psu=' + repr('center')} to compare "
            "its unit with the mean of all units, which errs on the large side."
        )


def nested_units(name: str, codes: Array, labels: pd.Index, strata: Strata, argument: str) -> Array:
    """Return each row's sampling unit as the pair of its stratum and its label, numbered from 0.

    `codes` are the rows' positions in `labels`, which are those of the column `name`. Surveys
    often number their units from 1 in each stratum, so a label may recur. Recurring labels that
    look more like units which cut across strata are refused, or warned of if they could be either.
    """
    assert strata.codes is not None
    pairs, units = np.unique(strata.codes * len(labels) + codes, return_inverse=True)
    n_strata_of_label = np.bincount(pairs % len(labels))
    recurs = n_strata_of_label > 1
    if not recurs.any():
        return units
    found = (
        f"{argument}: {recurs.sum()} of the labels of {name!r} "
        f"(such as {some(labels[recurs][:3])}) occur in more than one stratum of {strata.name!r}"
    )
    advice = (
        "A sampling unit must lie in one stratum: if these cut across strata, correct or merge "
        "the strata, or leave them out. If they are different units, give each its own label, as "
        f"with data.groupby([{strata.name!r}, {name!r}]).ngroup()."
    )
    restarts = n_strata_of_label[0] == len(strata.sizes)
    if not restarts and n_strata_of_label[recurs].sum() < _MOST_UNITS * len(pairs):
        raise ValueError(f"{found}, and the others in only one. {advice}")
    # Labels that named units across the whole sample would number at least two for each stratum.
    if len(labels) >= 2 * len(strata.sizes):
        warn(f"{found}, and are taken for different units in each. {advice}", DataWarning)
    return units
