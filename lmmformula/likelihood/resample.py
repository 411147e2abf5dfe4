"""A sample of each cluster's rows in proportion to their powers, which needs no powers itself."""

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.mixing.common import Clusters


def in_proportion(clusters: Clusters, y: Array, rng: np.random.Generator) -> tuple[Array, Clusters]:
    """Return the positions of a resample of the rows, and the clusters that they form.

    A row of power w appears about w times, and every cluster keeps a row. The draw is systematic
    along the response `y`, so that each cluster keeps the weighted distribution of that. The rows
    of a cluster come out in random order.
    """
    powers = clusters.powered(np.ones(len(y)))
    totals = clusters.sum(powers)
    sizes = np.maximum(np.round(totals), 1).astype(np.int64)
    drawn = Clusters.of_sizes(sizes, clusters.pattern)
    order = np.lexsort([y, clusters.of_row])
    reached = np.cumsum((powers * (sizes / totals)[clusters.of_row])[order])
    points = np.arange(sizes.sum()) + rng.random(len(sizes))[drawn.of_row]
    ends = clusters.bounds[drawn.of_row], clusters.bounds[drawn.of_row + 1] - 1
    rows = order[np.clip(np.searchsorted(reached, points), *ends)]
    return rows[np.lexsort([rng.random(len(rows)), drawn.of_row])], drawn
