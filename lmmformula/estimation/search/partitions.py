"""Starts from sorting whole clusters by their random effects.

Effects as wide as the pooled fit's can absorb classes of clusters. Other starts then fall back to
one class, even where three lie six standard deviations apart.
"""

import numpy as np
from scipy.cluster.vq import kmeans, vq

from lmmformula._arrays import Array
from lmmformula.estimation.search.coordinates import Coordinates
from lmmformula.estimation.starts import start_from

_STARTS = 4  # at most: a quarter of a batch
_TOTAL = 0.02  # of alpha: clusters begin by keeping to their class


def partitioned(coordinates: Coordinates, k: int, rng: np.random.Generator) -> list[Array]:
    """Return up to four starts with k components, from k-means on the clusters' rough random
    effects.

    Each class of clusters becomes a component. There are none without effects, or with one
    regression.
    """
    problem = coordinates.problem
    effects = coordinates.own_effects
    masses = problem.components.n_masses
    distinct = np.unique(effects, axis=0)
    classes = k - masses
    if not 1 < classes <= len(distinct):
        return []
    # Classes may differ along a direction in which the clusters spread little.
    _, spreads, directions = np.linalg.svd(distinct - distinct.mean(axis=0), full_matrices=False)
    starts: dict[tuple[int, ...], Array] = {}
    for _ in range(_STARTS):
        metric = directions.T / (spreads + 1e-3 * spreads[0]) ** rng.random()
        points = effects @ metric
        centres = rng.choice(distinct, classes, replace=False) @ metric
        labels = vq(points, kmeans(points, centres)[0])[0]
        sizes = np.bincount(labels, minlength=classes)
        if sizes.all() and (key := tuple(sorted(sizes.tolist()))) not in starts:
            held = np.arange(k)[:, None] == masses + labels[problem.clusters.of_row]
            held[:masses] = True
            start = start_from(problem, coordinates.pooled, held, 1.0 if masses else _TOTAL)
            starts[key] = coordinates.to_theta(start)
    return list(starts.values())
