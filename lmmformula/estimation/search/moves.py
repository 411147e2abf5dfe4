"""New starts: at random, or made from fits already found. Each move makes many at once.

A start is components x parameters, as in `coordinates`. Components of the repeated kind are added
and dropped. Where the model lists its regressions, each stays in its place, and they trade roles
instead.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from lmmformula._arrays import Array
from lmmformula.estimation.search.chains import Fits
from lmmformula.estimation.search.coordinates import Coordinates
from lmmformula.estimation.search.settings import SETTINGS

_SWAPPED = 0.5  # the share of the trades between listed regressions that are swaps


def distances(coordinates: Coordinates, first: Fits, second: Fits) -> Array:
    """Return about the divergence, for one row, of each component of `second` from each of `first`.

    It grows with the squared distance between coefficients, and with the log ratio of widths. The
    fits' leading axes broadcast, and two axes of components follow.
    """
    p = coordinates.n_coef
    a, b = first.theta[..., :p], second.theta[..., :p]
    apart = (
        (a * a).sum(-1)[..., :, None] + (b * b).sum(-1)[..., None, :] - 2 * a @ b.swapaxes(-1, -2)
    )
    ratio = first.widths[..., :, None] / second.widths[..., None, :]
    return 0.5 * apart * ratio / first.widths[..., :, None] ** 2 + np.log(ratio) ** 2


@dataclass(frozen=True, kw_only=True)
class Moves:
    """The random moves that make new starts for the search, from nothing or from earlier fits."""

    coordinates: Coordinates
    rng: np.random.Generator

    @cached_property
    def _fixed(self) -> int:
        """The number of components, such as a point mass, that come before those of the repeated
        kind.
        """
        return len(self.coordinates.problem.components.kinds) - 1

    @cached_property
    def _listed(self) -> range:
        """The indices of the regression components if they are of several kinds; else empty."""
        components = self.coordinates.problem.components
        if len(components.regressions) == 1:
            return range(0)
        return range(components.n_masses, len(components.kinds))

    @cached_property
    def _level(self) -> Array:
        """The mixing coefficients that raise a component's log alpha by 1; all 0 if none do."""
        return self.coordinates.problem.level_or_zero

    def _any(self, fits: Fits) -> Array:
        """Return, for each fit, the index of one repeated component, drawn with equal
        probabilities.
        """
        return self.rng.integers(self._fixed, fits.rows.shape[1], size=len(fits.rows))

    def _by(self, odds: Array) -> Array:
        """Draw one component of each fit, with chances in proportion to `odds`.

        Leading components of a kind of their own, such as a point mass, are never drawn.
        """
        race = odds[:, self._fixed :] / self.rng.standard_exponential(odds[:, self._fixed :].shape)
        return self._fixed + race.argmax(axis=1)

    def _log_uniform(self, low: float, high: float, n: int) -> Array:
        """Return n random numbers between `low` and `high` whose logs are uniform."""
        return np.exp(self.rng.uniform(np.log(low), np.log(high), n))

    def _rows_to_fit(self, n: int, count: int) -> tuple[Array, Array]:
        """Return n x `count` random row indices to fit new components to, and how many of each n to
        use.

        They come from one to three clusters, or else from anywhere. A narrow component inside a
        wide one is found only from the fewest rows that fix a regression, all belonging to it.
        """
        coordinates = self.coordinates
        rng = self.rng
        problem = self.coordinates.problem
        clusters = problem.clusters
        fewest = max(coordinates.n_own, 1)
        by_misfit = np.searchsorted(coordinates.misfit, rng.random((n, count)))
        at_random = rng.integers(problem.n_rows, size=(n, count))
        anywhere = np.where(rng.random((n, 1)) < 0.5, at_random, by_misfit)
        # Large clusters matter most, but small ones are the likelier to need a component.
        any_cluster = rng.integers(len(clusters.sizes), size=(n, count))
        cluster = np.where(rng.random((n, count)) < 0.5, any_cluster, clusters.of_row[anywhere])
        cluster = np.take_along_axis(cluster, np.arange(count) % rng.integers(1, 4, (n, 1)), axis=1)
        within = clusters.bounds[cluster] + rng.integers(clusters.sizes[cluster])
        share = 1.0 if problem.mixing.rows_independent else SETTINGS.from_rows
        is_loose = rng.random(n) < share * (not problem.mixing.shares_label)
        few = np.where(rng.random(n) < 0.5, fewest, rng.integers(1, count, n))
        return np.where(is_loose[:, None], anywhere, within), np.where(is_loose, few, count)

    def _placed(self, donors: Array, place: int = -1) -> Array:
        """Return copies of the components `donors`, each refitted by ridge regression to a few
        random rows.

        Their spreads are rescaled at random too. `place` is the index of their kind of component.
        """
        coordinates = self.coordinates
        n = len(donors)
        own = coordinates.n_own
        p = coordinates.n_coef
        kind = coordinates.problem.components.kinds[place]
        count = 4 * own + 8
        rows, used = self._rows_to_fit(n, count)
        x = kind.x.T[rows]
        working = coordinates.working if place == -1 else coordinates.working_of(kind)
        residual = working[rows] - (x @ donors[:, :p, None])[..., 0]
        if coordinates.problem.effects:  # mostly, the rows' own clusters' levels are no guide
            residual -= coordinates.absorbed[rows] * np.minimum(
                self.rng.uniform(0.0, 3.0, (n, 1)), 1.0
            )
        # The level is free. The slopes stay the donor's to a random degree.
        x = x[..., :own] * kind.usable[rows][..., None]
        level = kind.average(kind.x[:own])
        stiffness = np.where(used == own, 1e-6, self._log_uniform(*SETTINGS.stiffness, n))
        ridge = stiffness[:, None, None] * (np.eye(own) - 0.999 * np.outer(level, level))
        weighted = x.swapaxes(1, 2) * ((np.arange(count) < used[:, None]) / used[:, None])[:, None]
        change = np.linalg.solve(weighted @ x + ridge, weighted @ residual[..., None])
        placed = donors.copy()
        placed[:, :own] += change[..., 0]
        if power := kind.distribution.spread_power:
            narrow = self._log_uniform(0.02, 1.0, n)
            usual = self._log_uniform(0.5, 1.2, n)
            placed[:, p] += 2 * np.log(np.where(used == own, narrow, usual)) / power
        return placed

    def _halves(self, donors: Array, widths: Array) -> tuple[Array, Array]:
        """Return two arrays of components, made by splitting each of `donors` in two at random.

        The halves differ in level, in slopes or in spread, by an amount that suits the donor's
        entry of `widths`, and they share its mixing weight.
        """
        coordinates = self.coordinates
        rng = self.rng
        n = len(donors)
        own = coordinates.n_own
        p = coordinates.n_coef
        n_shapes = coordinates.n_shapes
        way = rng.integers(4 if n_shapes else 3, size=(n, 1))
        direction = np.where(way == 0, coordinates.intercept[:own], rng.standard_normal((n, own)))
        direction /= np.linalg.norm(direction, axis=1, keepdims=True) + 1e-12
        step = np.zeros(donors.shape)
        step[:, :own] = direction * self._reach(widths)[:, None] * np.where(way == 3, 0.1, 0.5)
        step[:, p : p + min(n_shapes, 1)] = 0.5 * (way == 3)
        share = rng.uniform(0.15, 0.85, (n, 1))
        one, other = donors + 2 * (1 - share) * step, donors - 2 * share * step
        one[:, coordinates.gammas] += np.log(share) * self._level
        other[:, coordinates.gammas] += np.log1p(-share) * self._level
        return one, other

    def _reach(self, widths: Array) -> Array:
        """Return how far components of these `widths` can move and still hold their rows.

        That is the width itself, but at most 1 for a discrete family.
        """
        is_discrete = self.coordinates.problem.components.repeated.distribution.family.discrete
        return np.minimum(widths, 1.0) if is_discrete else widths

    def at_random(self, n: int, n_components: int) -> Array:
        """Return n starts, whose `n_components` components are placed at random about the pooled
        fit.
        """
        pooled = self.coordinates.pooled_theta
        more = n_components - self._fixed
        placed = self._placed(np.tile(pooled[-1], (n * more, 1))).reshape(n, more, -1)
        # From part of the way there, components part along the data's own strongest divisions.
        part = np.minimum(self._log_uniform(0.2, 2.0, n), 1.0)[:, None, None]
        placed = pooled[-1] + part * (placed - pooled[-1])
        kept = slice(self.coordinates.n_own + self.coordinates.n_shapes)
        placed[::4, 0, kept] = pooled[-1, kept]
        theta = np.concatenate([np.tile(pooled[:-1], (n, 1, 1)), placed], axis=1)
        for place in self._listed[:-1]:
            moved = self._placed(theta[:, place], place) - pooled[place]
            theta[:, place] += part[:, 0] * moved
        # Components may take over some of what random effects explain on their own.
        size = theta[:, :1, self.coordinates.multipliers].shape
        lowered = np.minimum(self.rng.uniform(-1.5, 1.5, size), 0.0)
        if self.coordinates.problem.effects.has_factor:
            theta[..., self.coordinates.entries] *= np.exp(lowered)
        else:
            theta[..., self.coordinates.multipliers] += lowered
        log_alpha = np.log(self._log_uniform(0.1, 1.0, n))
        theta[..., self.coordinates.gammas] = log_alpha[:, None, None] * self._level
        return theta

    def add(self, fits: Fits) -> Array:
        """Return a start for each fit with one more component: half of an old one, or a new one."""
        each = np.arange(len(fits.rows))
        k = self._by(fits.rows)
        donors = fits.theta[each, k]
        one, other = self._halves(donors, fits.widths[each, k])
        is_split = self.rng.random((len(each), 1)) < SETTINGS.split
        theta = np.concatenate(
            [fits.theta, np.where(is_split, other, self._placed(donors))[:, None]], 1
        )
        theta[each, k] = np.where(is_split, one, donors)
        return theta

    def small(self, fits: Fits) -> Array:
        """Return a start for each fit in which one component is replaced by a small one, near
        another.
        """
        rest = self.drop(fits)
        donors = rest.theta[np.arange(len(rest.rows)), self._by(rest.rows)]
        new = donors + self._log_uniform(0.1, 1.0, len(donors))[:, None] * (
            self._placed(donors) - donors
        )
        share = self._log_uniform(*SETTINGS.small_share, len(donors))
        new[:, self.coordinates.gammas] += np.log(share)[:, None] * self._level
        return np.concatenate([rest.theta, new[:, None]], axis=1)

    def drop(self, fits: Fits) -> Fits:
        """Return the fits with one component fewer, most likely one that is small or close to
        another.

        Their values are still those of the whole fits.
        """
        n, k = fits.rows.shape
        nearest = (distances(self.coordinates, fits, fits) + np.diag(np.full(k, np.inf))).min(
            axis=2
        )
        gone = np.where(
            self.rng.random(n) < 0.5,
            self._any(fits),
            self._by((fits.rows * nearest + 1e-3) ** -2.0),
        )
        kept = np.arange(n)[:, None], np.arange(k - 1) + (np.arange(k - 1) >= gone[:, None])
        return fits._replace(theta=fits.theta[kept], rows=fits.rows[kept], widths=fits.widths[kept])

    def _recast(self, donors: Array, source: int, target: int) -> Array:
        """Return the components of the kind `target` that come nearest to `donors`, of the kind
        `source`.

        Their departure from the pooled fit is projected from the one design onto the other.
        """
        coordinates = self.coordinates
        own = self.coordinates.n_own
        old, new = (coordinates.problem.components.kinds[place] for place in (source, target))
        pooled = coordinates.pooled_theta
        is_like = old.distribution.is_like(new.distribution)
        # Both designs are orthonormal.
        projection = old.counted(old.x[:own]) @ new.x[:own].T / coordinates.problem.n_obs
        away = (donors[:, :own] - pooled[source, :own]) @ projection
        recast = donors.copy()
        recast[:, :own] = pooled[target, :own] + away * (1 if is_like else new.spread / old.spread)
        if not is_like:
            recast[:, coordinates.shapes] = pooled[target, coordinates.shapes]
        return recast

    def _trade(self, fits: Fits) -> Array:
        """Return a start for each fit in which two of the listed regressions trade their rows.

        They swap roles, or one takes half of the other, or one is refitted to random rows from the
        other's place.
        """
        theta = fits.theta.copy()
        for at, start in enumerate(theta[:, None]):
            one, other = self.rng.choice(self._listed, 2, replace=False)
            given = start[:, other].copy()
            kept = self._recast(start[:, one], one, other)
            if (way := self.rng.random()) < _SWAPPED:
                start[:, one] = self._recast(given, other, one)
                start[:, other] = kept
            elif way < _SWAPPED + (1 - _SWAPPED) * SETTINGS.split:
                given, start[:, other] = self._halves(given, fits.widths[at, [other]])
                start[:, one] = self._recast(given, other, one)
            else:
                start[:, one] = self._placed(self._recast(given, other, one), one)
        return theta

    def relocate(self, fits: Fits) -> Array:
        """Return a start for each fit with one component moved to a new place.

        Listed regressions trade roles instead, and a single regression is only perturbed.
        """
        if self._listed:
            return self._trade(fits)
        if fits.rows.shape[1] > self._fixed + 1:
            return self.add(self.drop(fits))
        return self.perturb(fits)

    def perturb(self, fits: Fits) -> Array:
        """Return a start for each fit, with normal noise added to every component's own
        coefficients.

        Whole clusters can then change sides, which moving one component at a time seldom brings
        about.
        """
        own = self.coordinates.n_own
        theta = fits.theta.copy()
        size = self._log_uniform(0.2, 1.5, len(theta))[:, None] * self._reach(fits.widths)
        noise = self.rng.standard_normal(theta[..., :own].shape)
        theta[..., :own] += noise * size[..., None] / np.sqrt(max(own, 1))
        return theta

    def cross(self, first: Fits, second: Fits) -> Array:
        """Return a start for each pair of parents, with some components from `first` and the rest
        from `second`.

        The parents' components are matched by distance beforehand, and the child takes one of each
        pair. This joins the parts of the best fit that different parents have found.
        """
        if self._listed:
            taken = self.rng.random(first.rows.shape) < 0.5
            return np.where(taken[..., None], second.theta, first.theta)
        own = self.coordinates.n_own
        fixed = self._fixed
        n = len(first.rows)
        costs = np.nan_to_num(distances(self.coordinates, first, second), nan=1e30, posinf=1e30)
        match = fixed + np.array([linear_sum_assignment(cost[fixed:, fixed:])[1] for cost in costs])
        theta = first.theta.copy()
        matched = second.theta[np.arange(n)[:, None], match]
        # Components that are neighbours in level share clusters, and so mostly go together.
        level = theta[:, fixed:, :own] @ self.coordinates.intercept[:own]
        place = level * self.rng.choice([-1, 1], (n, 1))
        place = np.where(self.rng.random((n, 1)) < 0.5, place, self.rng.random(place.shape))
        n_taken = self.rng.integers(1, max(place.shape[1], 2), (n, 1))
        taken = place.argsort(axis=1).argsort(axis=1) < n_taken
        theta[:, fixed:] = np.where(taken[..., None], matched, theta[:, fixed:])
        return theta

    def revived(self, theta: Array) -> Array:
        """Return `theta`, with each multiplier of the random effects raised, in place, to a floor.

        MCEM could not raise one that is near 0.
        """
        groups = self.coordinates.multipliers
        least = self.coordinates.pooled_theta[-1, groups] + np.log(SETTINGS.least_share)
        theta[..., groups] = np.maximum(theta[..., groups], least)
        return theta
