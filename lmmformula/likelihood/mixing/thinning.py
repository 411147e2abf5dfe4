"""The count recursion on a thinned set of states, for clusters of middling size.

Each step keeps the heavy states and resamples the light ones (Fearnhead and Clifford's scheme).
The states kept, and the boosts that make up for the others, are recorded. On that fixed graph
the likelihood is an unbiased and smooth function of the parameters, and cheap to evaluate again.

At these sizes it has far less Monte Carlo error for its work than draws of the weights have.
"""

from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array, kernel
from lmmformula.likelihood.mixing.common import ClusterData, Clusters, Posterior, finish_cluster

_CHUNK_EDGES = 1 << 21


class _Graph(NamedTuple):
    """The count states that are kept after each row, and the transitions between them."""

    rows: Array  # those of the clusters worked on, in the order in which they are taken
    cap: int  # the most states after any one row
    edges: Array  # each packs its source state, its target state and the count that it raises
    edge_end: Array  # 0, then the end of the edges of each row and component
    boosts: Array  # by state: 1 / P(kept)
    node_end: Array  # 0, then the end of the states of each row


@kernel
def thin(weight: Array, n: int, cap: int, floor: float, uniform: float, boost: Array) -> None:
    """Choose at most `cap` of the first n entries of `weight`, by Fearnhead and Clifford's scheme.

    Heavy ones are kept surely, and light ones by systematic resampling from the draw `uniform`.
    `boost` gets 1 / P(kept), or 0 if dropped, so that the weights times it are unbiased. Those
    below `floor` times the total are resampled even where there is room for them.
    """
    total = 0.0
    for s in range(n):
        total += weight[s]
    threshold = total / cap if n > cap else 0.0
    for _ in range(3 if n > cap else 0):
        heavy = 0
        light = 0.0
        for s in range(n):
            heavy += weight[s] > threshold
            light += 0.0 if weight[s] > threshold else weight[s]
        if heavy < cap:
            threshold = light / (cap - heavy)
    threshold = max(threshold, floor * total)
    position = uniform * threshold
    kept = 0
    for s in range(n):
        if weight[s] >= threshold:
            boost[s] = 1.0
        else:
            position -= weight[s]
            boost[s] = 0.0
            if position < 0.0:
                position += threshold
                boost[s] = threshold / weight[s]
        if boost[s] > 0.0:
            kept += 1
            if kept > cap:  # rounding alone can lead here
                boost[s] = 0.0


@kernel
def _balance(data: ClusterData, rows: Array) -> None:
    """Reorder each cluster's `rows` in place, so that any prefix favours the weights that all do.

    Thinning sees only the rows so far, and this keeps it from dropping states that later rows need.
    Each row has a gradient in the weights, and the next is the one that best offsets their sum so
    far.
    """
    h, alpha, bounds, pattern, which = data
    k_max = h.shape[0]
    pi = np.empty(k_max)
    rowsum = np.empty(k_max)
    drift = np.empty(k_max)
    start = 0
    for i in which:
        first = bounds[i]
        n = bounds[i + 1] - bounds[i]
        gradient = np.empty((n, k_max))
        bonus = np.empty(n)
        for k in range(k_max):
            pi[k] = 1.0 / k_max
        for iteration in range(6):
            for k in range(k_max):
                if iteration:
                    pi[k] = (pi[k] * rowsum[k] + 0.1 * min(alpha[k, pattern[i]], 0.5)) / n
                rowsum[k] = drift[k] = 0.0
            for j in range(n):
                mix = 0.0
                for k in range(k_max):
                    mix += pi[k] * h[k, first + j]
                for k in range(k_max):
                    gradient[j, k] = h[k, first + j] / mix
                    rowsum[k] += gradient[j, k]
        for j in range(n):
            bonus[j] = 0.0
            for k in range(k_max):
                gradient[j, k] = (gradient[j, k] - rowsum[k] / n) * np.sqrt(pi[k])
                bonus[j] += 0.25 * gradient[j, k] ** 2
        order = rows[start : start + n]
        for j in range(n):
            best = j
            least = np.inf
            for other in range(j, min(j + 64, n)):
                cost = -bonus[order[other] - first]
                for k in range(k_max):
                    cost += drift[k] * gradient[order[other] - first, k]
                if cost < least:
                    best = other
                    least = cost
            order[j], order[best] = order[best], order[j]
            for k in range(k_max):
                drift[k] += gradient[order[j] - first, k]
        start += n


@kernel
def _grow(data: ClusterData, keys: Array, uniforms: Array, graph: _Graph) -> None:
    """Fill `graph` by running the count recursion forward, thinning its states after each row.

    The states kept, their boosts and the transitions between them are recorded for the clusters of
    `data`. `keys` are a random integer for each component, by which states are hashed, and
    `uniforms` a draw for each row.
    """
    h, alpha, bounds, pattern, which = data
    rows, cap, edges, edge_end, boosts, node_end = graph
    k_max = h.shape[0]
    most = cap * k_max
    slots = 4
    while slots < 4 * most:
        slots *= 2
    # A state's key is the sum of its labels' random keys, so equal counts meet in the table.
    table = np.empty(slots, np.int64)
    for s in range(slots):
        table[s] = -1
    key = np.empty(cap, np.int64)
    child_key = np.empty(most, np.int64)
    mass = np.empty(cap)
    child_mass = np.empty(most)
    boost = np.empty(most)
    child_of = np.empty(most, np.int64)
    slot_of = np.empty(most, np.int64)
    parent = np.empty(most, np.int64)
    label = np.empty(most, np.int64)
    node_of = np.empty(most, np.int64)
    claim = np.empty(most)
    counts = np.empty((cap, k_max), np.int64)
    new_counts = np.empty((cap, k_max), np.int64)
    step = 0
    n_edges = 0
    n_nodes = 0
    for i in which:
        width = 1
        key[0] = 0
        mass[0] = 1.0
        for k in range(k_max):
            counts[0, k] = 0
        for _ in range(bounds[i + 1] - bounds[i]):
            children = np.int64(0)
            total = 0.0
            for k in range(k_max):
                a = alpha[k, pattern[i]]
                density = h[k, rows[step]]
                for s in range(width):
                    wanted = key[s] + keys[k]
                    slot = np.uint64((wanted >> 20) & (slots - 1))
                    while table[slot] >= 0 and child_key[np.uint64(table[slot])] != wanted:
                        slot = np.uint64((np.int64(slot) + 1) & (slots - 1))
                    child = table[slot]
                    if child < 0:
                        child = table[slot] = children
                        child_key[child] = wanted
                        slot_of[child] = slot
                        child_mass[child] = 0.0
                        parent[child] = s
                        label[child] = k
                        children += 1
                    term = mass[s] * density * (a + counts[s, k])
                    child_mass[np.uint64(child)] += term
                    total += term
                    child_of[k * width + s] = child
            # A fifth of the room goes by the root of the mass, since later rows may revive a state.
            roots = 0.0
            for child in range(children):
                claim[child] = np.sqrt(child_mass[child])
                roots += claim[child]
            for child in range(children):
                claim[child] = claim[child] * (0.25 / roots) + child_mass[child] * (1.0 / total)
            thin(claim, children, cap, 0.03 / (cap * np.sqrt(cap)), uniforms[step], boost)
            kept = 0
            for child in range(children):
                table[slot_of[child]] = node_of[child] = -1
                if boost[child] > 0.0:
                    node_of[child] = kept
                    key[kept] = child_key[child]
                    mass[kept] = child_mass[child] * boost[child] / total
                    for k in range(k_max):
                        new_counts[kept, k] = counts[parent[child], k]
                    new_counts[kept, label[child]] += 1
                    boosts[n_nodes + kept] = boost[child]
                    kept += 1
            for k in range(k_max):
                for s in range(width):
                    node = node_of[np.uint64(child_of[k * width + s])]
                    edges[n_edges] = s | (node << 16) | (counts[s, k] << 32)
                    n_edges += node >= 0
                edge_end[step * k_max + k + 1] = n_edges
            n_nodes += kept
            step += 1
            node_end[step] = n_nodes
            width = kept
            counts, new_counts = new_counts, counts


@kernel
def _forward_backward(
    data: ClusterData, graph: _Graph, longest: int, out: Posterior, exceeds: Array
) -> None:
    """Write the E-step of the clusters in `data` to `out`, by the count recursion on `graph`.

    `longest` is the most rows in any of them. Unless `exceeds` is empty, P(count of label k > t) is
    added to ``exceeds[k, first row + t]``.
    """
    h, alpha, bounds, pattern, which = data
    rows, cap, edges, edge_end, boosts, node_end = graph
    loglike, resp, score = out
    k_max = h.shape[0]
    forward = np.empty((longest + 1, cap))
    scale = np.empty(longest + 1)
    after = np.empty(cap)
    before = np.empty(cap)
    step = 0
    for i in which:
        first = bounds[i]
        n = bounds[i + 1] - bounds[i]
        forward[0, 0] = 1.0
        scale[0] = 1.0
        loglike[i] = 0.0
        for j in range(n):
            old = forward[j]
            new = forward[j + 1]
            boost = boosts[node_end[step + j] : node_end[step + j + 1]]
            for s in range(len(boost)):
                new[s] = 0.0
            for k in range(k_max):
                a = alpha[k, pattern[i]]
                density = h[k, rows[step + j]] * scale[j]
                at = (step + j) * k_max + k
                for edge in edges[edge_end[at] : edge_end[at + 1]]:
                    new[(edge >> 16) & 0xFFFF] += old[edge & 0xFFFF] * density * (a + (edge >> 32))
            total = 0.0
            for s in range(len(boost)):
                new[s] *= boost[s]
                total += new[s]
            scale[j + 1] = 1.0 / total
            loglike[i] += np.log(total)
        for k in range(k_max):
            score[k, i] = 0.0
        for s in range(cap):
            after[s] = scale[n]
        for j in range(n - 1, -1, -1):
            old = forward[j]
            boost = boosts[node_end[step + j] : node_end[step + j + 1]]
            for s in range(len(boost)):
                after[s] *= boost[s]
            for s in range(node_end[step + j] - node_end[step + j - 1] if j else 1):
                before[s] = 0.0
            for k in range(k_max):
                a = alpha[k, pattern[i]]
                density = h[k, rows[step + j]] * scale[j]
                at = (step + j) * k_max + k
                mass = 0.0
                derivative = 0.0
                for edge in edges[edge_end[at] : edge_end[at + 1]]:
                    ahead = density * after[(edge >> 16) & 0xFFFF]
                    term = ahead * (a + (edge >> 32))
                    before[edge & 0xFFFF] += term
                    mass += old[edge & 0xFFFF] * term
                    derivative += old[edge & 0xFFFF] * ahead
                    if exceeds.size:
                        exceeds[k, first + (edge >> 32)] += old[edge & 0xFFFF] * term
                resp[k, rows[step + j]] = mass
                score[k, i] += a * derivative
            after, before = before, after
        finish_cluster(data, i, n, out)
        step += n


def chunks(clusters: Clusters, which: Array, cap: int, n_components: int) -> list[Array]:
    """Return the clusters `which` in consecutive parts, each small enough to build a graph for.

    A graph has up to `cap` states after each row, with a transition for each component.
    """
    part = np.cumsum(clusters.sizes[which]) * (cap * n_components) // _CHUNK_EDGES
    return np.split(which, np.flatnonzero(np.diff(part)) + 1) if len(which) else []


class ThinnedCounts:
    """An unbiased E-step for middling clusters: the count recursion on a fixed sample of states."""

    def __init__(
        self,
        h: Array,
        alpha: Array,
        clusters: Clusters,
        which: Array,
        cap: int,
        rng: np.random.Generator,
    ) -> None:
        """Sample at most `cap` count states after each row of the clusters `which`.

        They are chosen by their probability at the densities `h` and `alpha`.
        """
        k = len(h)
        n_rows = int(clusters.sizes[which].sum())
        data = ClusterData.of(h, alpha, clusters, which)
        graph = _Graph(
            rows=clusters.rows(which),
            cap=cap,
            edges=np.empty(n_rows * cap * k + 1, np.int64),
            edge_end=np.zeros(n_rows * k + 1, np.int64),
            boosts=np.empty(n_rows * cap),
            node_end=np.zeros(n_rows + 1, np.int64),
        )
        keys = rng.integers(np.iinfo(np.int64).max, size=k)
        _balance(data, graph.rows)
        _grow(data, keys, rng.random(n_rows), graph)
        self._clusters = clusters
        self._which = which
        self._longest = int(clusters.sizes[which].max())
        self._graph = graph._replace(
            edges=graph.edges[: graph.edge_end[-1]].copy(),
            boosts=graph.boosts[: graph.node_end[-1]].copy(),
        )

    def __call__(
        self, h: Array, alpha: Array, out: Posterior, exceeds: Array | None = None
    ) -> None:
        """Write the clusters' E-step at the densities `h` and `alpha` to `out`.

        If `exceeds` is given, P(count of label k > t) is added to ``exceeds[k, first row + t]``.
        """
        exceeds = np.empty((0, 0)) if exceeds is None else exceeds
        data = ClusterData.of(h, alpha, self._clusters, self._which)
        _forward_backward(data, self._graph, self._longest, out, exceeds)
