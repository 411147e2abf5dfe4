"""The table of groups' estimates, which the model's, the direct ones and the ranks share."""

import numpy as np
import pandas as pd

from lmmformula.prediction.groups.estimates import COLUMNS, Described


def table_index(labels: pd.Index, indicators: list[str]) -> pd.MultiIndex:
    """The index by group and indicator. A column that is called "indicator" gets an underscore."""
    renamed = [f"{name}_" if name == "indicator" else name for name in labels.names]
    units = labels.set_names(renamed).repeat(len(indicators))
    levels = [units.get_level_values(at) for at in range(units.nlevels)]
    names = pd.Index(np.tile(indicators, len(labels)), name="indicator")
    return pd.MultiIndex.from_arrays([*levels, names])


def estimates_table(described: Described) -> pd.DataFrame:
    """The table for groups whose draws have been summarised as the `COLUMNS`."""
    index = table_index(described.labels, described.names)
    table = pd.DataFrame(described.values.reshape(len(index), -1), index, COLUMNS)
    return table.assign(n=described.n_sampled.repeat(len(described.names)))
