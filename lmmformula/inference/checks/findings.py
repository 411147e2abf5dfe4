"""Run the checks, and judge each statistic of the data by its values in the simulations."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lmmformula._arrays import Array
from lmmformula._numerics import numerics
from lmmformula._random import stream
from lmmformula._runner import checkpoint
from lmmformula.design.offered import Offered
from lmmformula.inference.checks import heaps, terms
from lmmformula.inference.checks.replicates import Replicates
from lmmformula.inference.checks.residuals import residuals
from lmmformula.inference.checks.statistics import Statistic, Statistics
from lmmformula.records.error_clusters import Errors
from lmmformula.records.estimates import Candidate
from lmmformula.records.specification import Specification

LEVEL = 0.05  # the chance that a right model has any finding flagged
FITTED = "(fitted value)"  # the variable that stands for the linear predictor

_VALUES = 2_500_000  # rows x simulations in a full check, which bounds its time and memory
_LEAST_ROWS = 2_000  # that it looks at, however many the simulations
_QUICK_ROWS = 3_000
_QUICK_DRAWS = 20
# Standard deviations. With so few simulations a standardised statistic is nearly Student's t with
# 19 degrees of freedom, which passes this once in 4,000 times; a fit has some tens of them.
_QUICK_DISTANCE = 4.5
_LEAST_DISTANCE = 1.0  # nothing nearer is flagged, even if no statistic varies in the simulations
_ROWS_TO_SPARE = 10  # beyond the design's columns; fewer leave no residuals to speak of


@dataclass(frozen=True, kw_only=True)
class Finding:
    """A statistic of the data, judged by the simulations."""

    statistic: Statistic
    expected: float  # its mean in the simulations
    spread: float  # its standard deviation there, raised if the data are noisier
    distance: float  # how many of those it lies from `expected`, on a side that is a fault
    critical: float  # the distance beyond which a finding is flagged
    pvalue: float  # the chance that a right model has any statistic so far out

    @property
    def flagged(self) -> bool:
        """Return whether the data lie beyond what the fitted model produces."""
        return self.distance > self.critical

    @property
    def departure(self) -> float:
        """Return the absolute difference between the data's statistic and its expected value."""
        return abs(float(self.statistic.values[0]) - self.expected)

    @property
    def bounds(self) -> tuple[float, float]:
        """Return the least and the greatest value of the statistic that are not flagged."""
        margin = self.critical * self.spread
        floor = self.statistic.floor
        return self.expected - margin if floor is None else floor, self.expected + margin


def _standardised(statistic: Statistic) -> tuple[Array, Array]:
    """Return each data set's distance from the mean of the others, and the unit of that distance.

    The unit is the others' standard deviation. It is raised in proportion where a data set's robust
    error is above the others', so that a fault of another kind does not pass for this one.
    """
    centred = statistic.values - statistic.values[1:].mean()
    others = len(centred) - 1
    means = (centred.sum() - centred) / others
    variances = (centred @ centred - centred**2 - others * means**2) / (others - 1)
    if statistic.errors is not None:
        squares = statistic.errors**2
        variances *= np.maximum(squares / ((squares.sum() - squares) / others + 1e-300), 1.0)
    spreads = np.sqrt(np.maximum(variances, max(statistic.least_spread, 1e-6) ** 2))
    distances = (centred - means) / spreads
    return np.abs(distances) if statistic.floor is None else distances, spreads


def judged(statistics: list[Statistic], critical: float | None = None) -> list[Finding]:
    """Return the worst finding of each check and variable, worst first.

    The p-values are those of Westfall and Young's max-T test: each distance is ranked among the
    simulations' largest distances over all the statistics. Unless a `critical` distance is given,
    it is the one that gives the whole list the chance `LEVEL` of a false alarm.
    """
    statistics = [each for each in statistics if np.isfinite(each.values).all()]
    if not statistics:
        return []
    distances, spreads = np.swapaxes([_standardised(each) for each in statistics], 0, 1)
    largest = np.sort(np.maximum(distances[:, 1:].max(axis=0), _LEAST_DISTANCE))[::-1]
    if critical is None:
        critical = largest[int(LEVEL * (len(largest) + 1)) - 1]
    worst: dict[tuple[str, str], Finding] = {}
    for at in np.argsort(-distances[:, 0], kind="stable"):
        each = statistics[at]
        finding = Finding(
            statistic=each,
            expected=float(each.values[1:].mean()),
            spread=float(spreads[at, 0]),
            distance=float(distances[at, 0]),
            critical=float(critical),
            pvalue=float((1 + (largest >= distances[at, 0]).sum()) / (1 + len(largest))),
        )
        rival = worst.setdefault((each.check, each.variable), finding)
        # Among the flagged forms of one fault, such as a log and a square, the largest is its cure.
        if each.change and finding.flagged and finding.departure > rival.departure:
            worst[each.check, each.variable] = finding
    return sorted(worst.values(), key=lambda finding: -finding.distance)


def groups_name(spec: Specification) -> str:
    """Return the names of the columns that make the model's groups; '' if it has none."""
    return "" if spec.labels is None else ", ".join(map(str, spec.labels.names))


def _has_rows_to_spare(sample: Replicates) -> bool:
    """Return whether the sample has enough rows, beyond the design's columns, to be checked."""
    return len(sample.at) >= len(sample.spec.exog_names) + _ROWS_TO_SPARE


def _spread_columns(sample: Replicates, fit: Candidate) -> list[tuple[str, Array]]:
    """Return the named columns with which the spread might change, at the rows checked.

    They are the regressors and, if there are several, the components' mean linear predictor.
    """
    columns = terms.regressors(sample.spec, sample.at)
    fitted = fit.shares @ sample.problem.components.eta(sample.params)
    return [*columns, (FITTED, fitted)] if len(columns) > 1 and np.ptp(fitted) else columns


def _statistics(
    sample: Replicates, fit: Candidate, errors: Errors, offered: Offered | None
) -> Iterator[Statistic]:
    """Yield every statistic of this `sample`; only the cheap ones if `offered` is None.

    `errors` gives any clusters larger than the groups, and `offered` any further columns.
    """
    spec = sample.spec
    at = sample.at
    units = sample.groups.of_row
    if errors.ways and errors.ways[0].codes is not None:
        units = np.unique(errors.ways[0].codes[at], return_inverse=True)[1]
    curves = list(terms.curves(spec, at))
    # A response with two values has no spread apart from its mean.
    has_spread = len(np.unique(sample.y[:, 0])) > 2
    for kind, values in enumerate(residuals(sample, quickly=offered is None)):
        checkpoint()
        made = Statistics(sample=sample, residuals=values, units=units, curves=curves)
        yield from made.of_terms("curve", curves)
        yield from made.of_terms("trend", terms.trend(spec, at))
        if not sample.has_lagged_response:  # which is related to the groups' effects in any case
            yield from made.of_terms("group means", terms.group_means(spec, at))
        yield from made.of_terms("mixing covariate", terms.mixing_covariates(spec, at))
        yield from made.of_serial_correlation()
        if has_spread:
            yield from made.of_spread_by_group(groups_name(spec))
        if has_spread and not kind:
            yield from made.of_spread(_spread_columns(sample, fit))
        if offered is None:
            continue
        yield from made.of_levels(groups_name(spec))
        yield from made.of_slopes()
        others = terms.other_covariates(spec, at, offered.covariates)
        yield from made.of_terms("omitted covariate", others)
        for name, codes in offered.levels.items():
            yield from made.of_outer_level(name, codes)
        if offered.points is not None:
            yield from made.of_neighbours(", ".join(offered.coordinates), offered.points)
    yield from heaps.of_heaps(sample, caps_only=offered is None)


@numerics()
def full_check(
    spec: Specification, fit: Candidate, errors: Errors, offered: Offered, draws: int, seed: int
) -> tuple[list[Finding], dict[str, str]]:
    """Run every check with `draws` simulations, and return the findings, worst first.

    The second result gives, for each check that this kind of data rules out, the reason.
    """
    most = max(_VALUES // draws, _LEAST_ROWS)
    sample = Replicates.of(spec, fit, draws, most, stream(seed, "check"))
    if not _has_rows_to_spare(sample):
        return [], {"all": "there are too few rows for the number of terms"}
    skipped = {}
    if spec.labels is not None and (why := sample.why_not_joint):
        joint = "serial correlation", "spread by group", "group levels", "group slopes"
        skipped = dict.fromkeys(joint + ("group means",) * sample.has_lagged_response, why)
    return judged(list(_statistics(sample, fit, errors, offered))), skipped


@numerics()
def quick_check(spec: Specification, fit: Candidate, errors: Errors) -> list[Finding]:
    """Run the cheap checks on a few rows and simulations, and return the findings, worst first.

    Only a gross fault is flagged, and the p-values are too coarse to use.
    """
    sample = Replicates.of(spec, fit, _QUICK_DRAWS, _QUICK_ROWS, stream(0, "quick check"))
    if not _has_rows_to_spare(sample):
        return []
    return judged(list(_statistics(sample, fit, errors, None)), _QUICK_DISTANCE)
