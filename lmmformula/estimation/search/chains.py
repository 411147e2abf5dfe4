"""Runs of MCEM from any number of starts, sixteen at a time, and the fits that they end at."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula.estimation.search.coordinates import Coordinates
from lmmformula.estimation.search.lanes import WIDTH
from lmmformula.estimation.search.levels import FactorBasis
from lmmformula.estimation.search.workspace import INFORMATION, ROWS, Schedule, Work
from lmmformula.likelihood.components.regression import OPEN, PERHAPS_BY_CHANCE, TIED
from lmmformula.likelihood.parameters import Params

PARTS = 64  # of the data. Two fits are told apart by their log-likelihoods on each
_SMALL_SHARE = 0.1  # of the rows; a larger class may be weak only because the sample is small


class Fits(NamedTuple):
    """Several fits with the same K, in the search's `Coordinates`, with their log-likelihoods."""

    theta: Array  # fits x components x parameters
    value: Array  # the log-likelihood, plus any log prior; -inf if a component collapsed
    rows: Array  # fits x components
    widths: Array  # fits x components
    parts: Array  # fits x parts of the data: the log-likelihood of each, up to a constant
    suspect: Array  # whether a narrow component may only be rows that lie near a plane by chance

    @staticmethod
    def empty(n_components: int, size: int) -> "Fits":
        """Return a set of no fits, shaped for `n_components` components of `size` parameters."""
        by_component = np.empty((0, n_components))
        return Fits(
            theta=np.empty((0, n_components, size)),
            value=np.empty(0),
            rows=by_component,
            widths=by_component,
            parts=np.empty((0, PARTS)),
            suspect=np.empty(0, bool),
        )

    def take(self, which: Array | slice) -> "Fits":
        """Return the fits that the indices, mask or slice `which` selects."""
        return Fits(*(part[which] for part in self))

    @staticmethod
    def join(many: list["Fits"]) -> "Fits":
        """Return all the fits of the sets in `many` as one set, in order."""
        return Fits(*map(np.concatenate, zip(*many, strict=True)))


class _Ends(NamedTuple):
    """What a run of the loop leaves for each start: its parameters, and the sums that judge it."""

    theta: Array
    parts: Array
    totals: Array  # as `Work.totals`
    held: Array  # each component's rows, without their sampling weights
    tied: Array  # its most rows of one tied value
    open_rows: Array  # and its rows that are censored on one side
    gain: Array  # as `Work.gain`


@dataclass(frozen=True, kw_only=True)
class Chains:
    """A runner of MCEM for one problem and one K, with its own room and random streams.

    It serves one thread.
    """

    coordinates: Coordinates
    basis: FactorBasis  # from those to the loop's
    work: Work
    run: Callable[[Schedule], None]
    weights: Array | None  # of the loop's clusters
    constant: float  # what the loop's log-likelihood leaves out
    rank: Callable[[Array, Schedule], Array] | None = None  # gives `parts`, if the loop does not

    def __call__(self, theta: Array, schedule: Schedule, jitter: Array | None = None) -> Fits:
        """Run MCEM from each start in `theta` for the `schedule`, and return the fits where they
        end.

        Each start's first M-steps are disturbed by its `jitter`, in standard errors. A fit's value
        is its log-likelihood plus any log prior, or -inf if a component has collapsed.
        """
        problem = self.coordinates.problem
        ends = self._run(theta, schedule, jitter)
        rows = ends.totals[..., ROWS]
        widths = problem.components.filled(np.sqrt(rows / ends.totals[..., INFORMATION]))
        value = self._value(ends.theta, ends.parts)
        sound = np.isfinite(value + ends.theta.sum(axis=(1, 2)) + widths.sum(axis=1))
        if problem.prior is None:
            spare = ends.held * (1 - ends.totals[..., -1] / rows)
            unit = self.coordinates.unit
            sound &= ~problem.has_spike(spare, widths * unit, ends.tied, ends.open_rows)
        value = np.where(sound, value, -np.inf)
        suspect = self._suspect(ends, widths)
        return Fits(
            theta=ends.theta,
            value=value,
            rows=rows,
            widths=widths,
            parts=self._comparable(ends.parts),
            suspect=suspect,
        )

    @property
    def _knows_gain(self) -> bool:
        """Whether the log-likelihood that a component adds can be read from its responsibilities.

        That needs independent rows, with no prior and no random effects.
        """
        problem = self.coordinates.problem
        return problem.mixing.rows_independent and not (problem.prior or problem.effects)

    def _suspect(self, ends: _Ends, widths: Array) -> Array:
        """Return, for each fit, whether a small, narrow component may only fit rows by chance.

        Through n rows pass about n^p planes with p coefficients, so the best gains about p log n in
        log-likelihood. A component that gains no more is suspect, and the search should not chase
        it. Rows that are tied at one value are no further evidence. `widths` holds the components'
        spreads.
        """
        if not self._knows_gain:
            return np.zeros(len(widths), bool)
        components = self.coordinates.problem.components
        n = self.coordinates.problem.n_obs
        with np.errstate(divide="ignore", invalid="ignore"):  # a component may hold all or nothing
            gain = (ends.gain + n * np.log1p(-ends.held / n)) * (1 - ends.tied / ends.held)
        narrow = components.narrow(ends.held, widths, PERHAPS_BY_CHANCE._replace(rows=np.inf))
        is_weak = (ends.held < _SMALL_SHARE * n) & (gain < self.coordinates.n_own * np.log(n))
        return (narrow & is_weak).any(axis=-1)

    def evaluate(self, params: Params) -> Fits:
        """Return `params` as one fit scored by the search's ranking, without any iteration of MCEM.

        Its components' rows and widths are not known, and are NaN.
        """
        theta = self.coordinates.to_theta(params)[None]
        parts = self._run(theta, Schedule(), None).parts
        unknown = np.full(theta.shape[:2], np.nan)
        return Fits(
            theta=theta,
            value=self._value(theta, parts),
            rows=unknown,
            widths=unknown,
            parts=self._comparable(parts),
            suspect=np.zeros(1, bool),
        )

    def suspect_at(self, theta: Array) -> Array:
        """Return, for each fit in `theta`, whether it has a narrow component that may be chance.

        One iteration of MCEM gives the responsibilities that this needs.
        """
        if not self._knows_gain:
            return np.zeros(len(theta), bool)
        return self(theta, Schedule(iterations=1, averaged=1)).suspect

    def _comparable(self, parts: Array) -> Array:
        """Return `parts`, the fits' log-likelihoods on each part of the data, rescaled for
        comparison.

        Where rows have frequencies f, each part is divided by sqrt(sum f^2 / sum f), so that a
        frequency enters a squared difference once, and not squared. Otherwise they are left as they
        are.
        """
        if self.weights is None or self.coordinates.problem.counts is None:
            return parts
        part = np.arange(len(self.weights)) % PARTS
        weights = self.weights.astype(float)
        squares, sums = (np.bincount(part, weights**power, PARTS) + 1e-300 for power in (2, 1))
        return parts / np.sqrt(squares / sums)

    def _value(self, theta: Array, parts: Array) -> Array:
        """Return each fit's log-likelihood plus log prior, from its `parts` and parameters `theta`.

        `parts` is fits x parts of the data, and lacks the constant that the loop leaves out.
        """
        log_prior = self.coordinates.problem.log_prior(self.coordinates.to_params(theta))[0]
        return parts.sum(axis=1) + self.constant + log_prior

    def _run(self, theta: Array, schedule: Schedule, jitter: Array | None) -> _Ends:
        """Run MCEM from all the starts in `theta`, and return their ends, with starts on the first
        axis.

        The ends are in the search's coordinates, and are ranked by `rank` if there is one.
        """
        by_field = zip(*self._batches(theta, schedule, jitter), strict=True)
        joined = (np.concatenate(batches, -1) for batches in by_field)
        ends = _Ends(*(np.moveaxis(field, -1, 0)[: len(theta)] for field in joined))
        ends = ends._replace(theta=self.basis.from_loop(ends.theta))
        return ends._replace(parts=self.rank(ends.theta, schedule)) if self.rank else ends

    def _batches(self, theta: Array, schedule: Schedule, jitter: Array | None) -> Iterator[_Ends]:
        """Run MCEM on sixteen starts at a time, and yield each batch's ends, with starts on the
        last axis.

        The last batch is filled up with copies of the last start. The ends are in the loop's basis.
        """
        work = self.work
        theta = self.basis.to_loop(self.coordinates.tidied(theta))
        for first in range(0, len(theta), WIDTH):
            batch = np.minimum(np.arange(first, first + WIDTH), len(theta) - 1)
            work.theta[:] = theta[batch].transpose(1, 2, 0)
            work.jitter[:] = 0.0 if jitter is None else jitter[batch]
            work.labels[:, 0] = -1.0
            work.totals[:] = work.tied[:] = work.gain[:] = 0.0
            self.run(schedule)
            if self.weights is not None:
                work.loglike[: len(self.weights)] *= self.weights[:, None]
            yield _Ends(
                theta=work.theta.astype(float),
                parts=work.loglike.reshape(-1, PARTS, WIDTH).sum(axis=0, dtype=float),
                totals=work.totals.astype(float),
                held=work.tied.sum(axis=1, dtype=float),
                tied=work.tied[:, TIED:].max(axis=1, initial=0.0),
                open_rows=work.tied[:, OPEN].astype(float),
                gain=work.gain.astype(float),
            )
