"""The records that the search's kernels read and write: the data, the starts, and room to work.

A start's parameters are laid out as in `coordinates`. The rows are taken in chunks of whole
clusters, which are small enough to stay in the processor's cache.
"""

from dataclasses import dataclass

from lmmformula._arrays import Array
from lmmformula.estimation.search.lanes import LaneArray, Record

# The first axis of `Work.terms`: a row's log density, its score and curvature in the linear
# predictor, and then its score in each log shape.
LOGH, SCORE, CURVATURE, SHAPE_SCORE = range(4)
ROWS, INFORMATION = range(2)  # the first places of `Work.totals`


@dataclass(frozen=True, kw_only=True, eq=False)
class Chunk(Record):
    """Some consecutive whole clusters, which a kernel takes at once."""

    cluster: int  # the place of the first cluster in the whole data
    n_clusters: int
    row: int  # the place of the first row in the whole data
    n_rows: int
    bounds: Array  # each cluster's first row within the chunk, then `n_rows`
    y: Array  # the chunk's rows: the response, as the family's row function wants it
    extra: Array  # the chunk's rows: the row function's further number


@dataclass(frozen=True, kw_only=True, eq=False)
class Data(Record):
    """One problem's data in single precision, and the form of its model."""

    chunks: tuple[Chunk, ...]
    x: Array  # kinds x (columns + PADDING) x rows
    offset: Array  # rows
    w: Array  # (terms + PADDING) x clusters
    weights: Array  # clusters
    counts: Array  # rows: their frequencies
    ties: Array  # rows: a number from 1 for each tied value, and 0 for the other rows
    levels: Array  # rows: the one of the first `n_levels` columns that is not 0
    n_levels: int
    n_own: int  # the columns after these are shared
    n_together: int  # the columns after these have a step apart from the others
    n_shapes: int
    common_shape: bool
    free: Array  # kinds x parameters: 0 in the places that a kind leaves unused, and else 1
    marks: Array  # 2 x rows, as in `densities.over_rows`; without a point mass, 0 x rows
    spread_power: float  # the first shape to this power is a variance; 0 if it is not
    mean_power: float  # the mean is eta to this power, and the density wants its log; or 0
    max_step: float  # in eta
    prior: Array  # (precision, centre) x parameters, of a normal prior
    spread_prior: float  # the rows that the prior on the variance is worth


@dataclass(frozen=True, kw_only=True, eq=False)
class Work(Record):
    """Sixteen starts, the sums that their M-step needs, and room for one chunk's E-step."""

    theta: LaneArray  # components x parameters
    step: LaneArray  # as theta: what `loop.solve` has found
    velocity: LaneArray  # as theta: the last step
    mean: LaneArray  # as theta: the mean of the last iterations
    labels: LaneArray  # rows: the component that each was last given, or -1
    state: LaneArray  # one place: the random streams
    jitter: LaneArray  # one place: the standard errors by which the first M-step is disturbed
    loglike: LaneArray  # clusters

    # For the chunk at hand.
    eta: LaneArray  # components x rows
    log_shape: LaneArray  # components x shapes
    log_alpha: LaneArray  # components x clusters
    terms: LaneArray  # terms x components x rows
    resp: LaneArray  # components x rows
    # (score, curvature) x (components + 1) x clusters, for the M-step in log alpha. The last place
    # is for a change that all the components share.
    moments: LaneArray
    scratch: LaneArray  # 4 x components
    tables: LaneArray  # of the shape `ranking.TABLES`

    # Summed over the chunks.
    system: LaneArray  # components x (columns + 1) x padded columns: the Gram matrix, then score
    weight_system: LaneArray  # (components + 1) x (terms + 1) x padded terms: likewise, for gamma
    # components x (rows, information in eta, each shape's score and its square, the rows that
    # random effects use up)
    totals: LaneArray
    tied: LaneArray  # components x tied values: the rows that it holds of each
    gain: LaneArray  # components: -sum log(1 - resp), what the rows would lose without it

    # As `system`, the own columns' last Gram matrix over its information. It has no components if
    # every iteration makes that matrix anew.
    kept: LaneArray
    is_stale: Array  # one place: whether this iteration uses `kept`


@dataclass(frozen=True)
class Schedule(Record):
    """The length and the momentum of one run of MCEM. With no iterations, a run only ranks."""

    iterations: int = 0
    averaged: int = 0  # the last ones, whose mean is the result
    momentum: float = 0.0
