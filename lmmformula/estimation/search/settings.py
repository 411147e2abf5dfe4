"""The settings of the search, each with its reason.

Fits are ranked with no random choice: up to 8 rows a cluster by the exact likelihood, and beyond
that by `ranking`'s filter. That is good to about 0.1 a cluster, and most of its error is common to
rival fits. `gain`, `close` and `margin` are set against that error. `rounds` says how effort is
shared among the K, and `annealing` has its own constants.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from lmmformula.likelihood.mixing.plan import TRYING


class Scan(NamedTuple):
    """The settings of a walk over a lattice of values of one cluster's random intercept."""

    spacing: float  # in standard deviations of the narrowest possible peak
    depth: float  # how far below the top it goes
    # After so many nodes on one side, each step is `growth` times the last. It then ends in good
    # time for a start that is closing in on a spike, at the cost of some noise.
    patience: int
    growth: float
    most: int  # nodes


_DRAWING = Scan(spacing=2.6, depth=3.0, patience=6, growth=1.35, most=40)  # only to find the modes
_RANKING = Scan(spacing=1.8, depth=6.0, patience=32, growth=1.25, most=112)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The search's tuning numbers. Distances and gains are in units of log-likelihood."""

    # MCEM from one start.
    iterations: int = 20  # enough to tell which maximum it is heading for; its children go on
    averaged: int = 6  # the last ones, whose mean has less of the Monte Carlo noise
    # The M-steps before those are disturbed, less and less, by up to so many standard errors.
    # That frees a component from the clusters that it happened to take first.
    jitter: tuple[float, float] = (1.0, 5.0)
    # More coefficients than this share that disturbance, whose length would otherwise grow with
    # their number until it undid the start.
    jittered: int = 6
    momentum: float = 0.3  # EM creeps; more than this would amplify the noise of the sweeps
    long_iterations: int = 60  # for the best few at the end, which differ by about that noise
    long_averaged: float = 0.75  # the share of those whose mean is taken

    # One search.
    members: int = 12  # the best distinct fits, from which it breeds
    # Suspect fits are kept only as starts, since a true narrow class looks suspect until it grows.
    suspects: int = 4
    # Fits count as one if the squared differences of their log-likelihoods, over parts of the
    # data, sum to less than this for each parameter. Below it, variants of one maximum take over.
    apart: float = 4.0
    crossed: float = 0.35  # the share of the children that are made from two parents
    perturbed: float = 0.2  # and by moving every component; the others move one to a new place
    split: float = 0.35  # of those places, the share made by cutting another component in two
    from_rows: float = 0.15  # of the rest, the share fitted to a few rows and not to whole clusters
    stiffness: tuple[float, float] = (1e-4, 0.3)  # of slopes there; some clusters need steep ones
    least_share: float = 0.02  # of the pooled fit's, for a random intercept's multiplier in a start
    cells: int = 8000  # rows x components: smaller problems take more starts, to spread overhead
    gain: float = 1.0  # a smaller one is within the noise, and is no reason to go on
    patience: float = 1.5  # it stops after so many batches of 16 with no gain, for each component
    least_patience: int = 3  # batches; where random starts agree, it waits no longer than this
    climbed: int = 2  # members at the end, at most; and they are within so many `gain` of the best
    generations: int = 100  # at most

    # The evidence.
    agreeing: int = 3  # searches that must end at the best maximum; 2 if each found it at once
    searches: int = 6  # at most, for the best K
    rival_searches: int = 4  # at most, for any other
    same: float = 0.3  # as `apart`, for two searches to have ended at the same maximum
    # A K is searched in full unless it trails the best by more than this, plus the amount by
    # which its searches and its neighbours' disagree.
    margin: float = 4.0
    close: float = 1.0  # the ranking may be this far out, so maxima within it are all finished
    exactly_close: float = 0.1  # instead, where it is exact and only a short climb is unfinished

    # The look for a small class, where searches agree at once. Among overlapping classes it grows
    # too slowly to show in a start's usual run, so these starts get long ones.
    small_share: tuple[float, float] = (0.01, 0.1)  # of its neighbour's weight, at the start
    small_iterations: int = 100
    small_starts: int = 32  # in each of two searches

    # A random intercept.
    scan_every: int = 7  # iterations; in between, no cluster passes from one mode to another
    drawing_scan: Scan = _DRAWING
    ranking_scan: Scan = _RANKING
    exact_nodes: int = 8  # at which the ranking corrects its quick estimate, to about a half in all


SETTINGS = Settings()

# Through NumPy an iteration takes ten to thirty times as long, so such a family gets fewer.
THROUGH_NUMPY = Settings(
    iterations=12,
    averaged=4,
    long_iterations=12,
    cells=0,
    patience=0.5,
    least_patience=1,
    agreeing=2,
)

# A start costs five to ten times as much, since each cluster's intercept must be scanned. Its
# M-step rests on drawn labels, whose noise does part of the work of the jitter.
WITH_INTERCEPT = Settings(
    jitter=(0.5, 2.5), cells=2000, patience=1.0, least_patience=2, long_iterations=40
)

# Most of a start's cost is its ranking, which is noisy, so a gain must be larger to count.
WITH_SLOPES = replace(
    WITH_INTERCEPT,
    cells=0,
    patience=0.7,
    gain=2.0,
    close=2.0,
    agreeing=2,
    searches=4,
    rival_searches=2,
)
# Where a cluster has one label, classes overlap and EM creeps, so only a climb tells maxima apart.
GROWTH_MIXTURE = replace(WITH_INTERCEPT, cells=0, patience=0.7, apart=1.0, climbed=5)
# The efforts with which random slopes are ranked: new starts, and then the best few.
QUICK_ESTIMATE = TRYING._replace(states=12, points=32)
FINER_ESTIMATE = TRYING._replace(states=64, points=128)


def with_sure_labels(settings: Settings) -> Settings:
    """Return `settings` with less jitter, and a smaller distance at which fits count as distinct.

    That suits labels with little Monte Carlo noise. Maxima then lie closer, and more jitter would
    wipe out a small class before it settled.
    """
    return replace(settings, jitter=(0.3, 2.5), apart=1.0)


def without_noise(settings: Settings) -> Settings:
    """Return `settings` adapted to an E-step in closed form: less averaging, and more momentum.

    Runs that head for one maximum then end close together, so fits are told apart at a smaller
    distance. That matters where components overlap, and rival maxima differ in one small class.
    """
    return replace(
        with_sure_labels(settings),
        averaged=2,  # only for the momentum's overshoot
        long_averaged=0.0,
        momentum=0.6,
        close=settings.exactly_close,
    )


CLOSED_FORM = replace(without_noise(SETTINGS), searches=10)  # since each is cheap
