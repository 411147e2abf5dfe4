"""The checks' findings in words: what is wrong, and what to type or which results not to trust."""

from collections.abc import Sequence
from dataclasses import dataclass

from lmmformula.design import censoring
from lmmformula.design.offered import Offered
from lmmformula.inference.checks.findings import FITTED, Finding
from lmmformula.records import changes
from lmmformula.records.changes import Change
from lmmformula.records.error_clusters import Errors
from lmmformula.records.specification import Specification
from lmmformula.reporting.notes.piles import censored_at, suggest_inflate

# Every note on a pattern in the residuals starts so. Notes are saved as text, and this is how a
# later note knows of them.
_PATTERN = "The residuals "
_MOST_NOTES = 2  # on a fit's rows, after which the quick checks add just one
_FEWEST_LEVELS = 5  # an outer level with fewer says too little of its variance, and gets dummies
# The quick checks, in the order in which to mend them: a wrong mean shows in the later ones too.
_IN_SHORT = {
    "curve": "a curve in {}",
    "mixing covariate": "that {} belongs in the mean",
    "cap": "that {} may be top-coded",
    "cap in a period": "values that may be top-coded in a period of {}",
    "serial correlation": "serial correlation over {}",
    "group means": "a link with the groups' means of {}",
    "spread by group": "a spread that differs by {}",
    "spread": "a spread that changes with {}",
}
_GROUP_INTERVALS = "Do not trust the intervals of group_estimates"


def explains_components(advice: Sequence[str]) -> bool:
    """Whether a fit's `advice` names a misfit that further components would only imitate."""
    return any(note.startswith(_PATTERN) for note in advice)


def _to_try(spec: Specification, change: Change | None, otherwise: str = "") -> str:
    """The sentence that says what to type; or `otherwise`, if that model would be refused."""
    if change is None or not change.applied(spec, [len(spec.families)]):
        return otherwise
    return f" Try {change.arguments(spec)}."


def on_trend(spec: Specification, finding: Finding) -> str:
    """Period effects are not named where the regressors already take up some of them."""
    return (
        f"{_PATTERN}have a trend in {finding.statistic.variable!r}, which the model leaves out. "
        "That can bias the coefficient of any regressor that also moves over time."
    ) + _to_try(spec, finding.statistic.change)


@dataclass(frozen=True, kw_only=True)
class Wording:
    """Writes the advice for a flagged finding. Each private method serves the check of its name."""

    spec: Specification  # with any offered columns in its table
    errors: Errors
    offered: Offered

    def of(self, finding: Finding) -> str:
        """What the finding means, and what to do."""
        writers = {
            "curve": self._curve,
            "trend": lambda found: on_trend(self.spec, found),
            "group means": self._group_means,
            "mixing covariate": self._mixing_covariate,
            "omitted covariate": self._omitted_covariate,
            "serial correlation": self._serial_correlation,
            "spread": self._spread,
            "spread by group": self._spread_by_group,
            "group levels": self._group_levels,
            "group slopes": self._group_slopes,
            "outer level": self._outer_level,
            "neighbours": self._neighbours,
            "cap": self._cap,
            "heap": self._heap,
            "cap in a period": self._cap_in_a_period,
        }
        return writers[finding.statistic.check](finding)

    @property
    def _robust(self) -> str:
        """The advice to make the standard errors robust, unless they are."""
        is_plain = self.errors.cov_type == "nonrobust"
        return " For the coefficients' errors, fit with cov_type='robust'." * is_plain

    def _curve(self, finding: Finding) -> str:
        name = finding.statistic.variable
        text = f"{_PATTERN}follow a curve in {name!r}, which the model leaves out."
        if (change := finding.statistic.change) and change.can_be_read(self.spec):
            return f"{text} Try {change.arguments(self.spec)}."
        return f"{text} Add a column with its log or its square."

    def _group_means(self, finding: Finding) -> str:
        return (
            f"{_PATTERN}are related to the groups' means of {finding.statistic.variable!r}, so its "
            "coefficient mixes the effects within and between groups, and groups' estimates are "
            "biased. Make a column of each group's mean of it, and add that as a regressor."
        )

    def _mixing_covariate(self, finding: Finding) -> str:
        return (
            f"{_PATTERN}move with {finding.statistic.variable!r}, which enters only the mixing "
            "weights, so it belongs in the mean too."
        ) + _to_try(self.spec, finding.statistic.change, " Add it to the regressors.")

    def _omitted_covariate(self, finding: Finding) -> str:
        return (
            f"{_PATTERN}move with {finding.statistic.variable!r}, which the model does not use. "
            "Leave it out if it is itself an outcome."
        ) + _to_try(self.spec, finding.statistic.change, " Otherwise add it to the regressors.")

    def _serial_correlation(self, finding: Finding) -> str:
        return (
            f"{_PATTERN}have serial correlation over {finding.statistic.variable!r}: successive "
            f"ones correlate by {finding.statistic.values[0]:.2f}, where the model implies "
            f"{finding.expected:.2f}. No option models that. {_GROUP_INTERVALS} or of forecasts, "
            f"nor the number of components.{self._robust}"
        )

    def _spread(self, finding: Finding) -> str:
        spec = self.spec
        name = finding.statistic.variable
        is_rising = finding.statistic.values[0] > finding.expected
        text = (
            f"{_PATTERN}spread {'more' if is_rising else 'less'} as "
            f"{'the fitted value' if name == FITTED else repr(name)} rises, beyond what the model "
            "allows. Do not trust quantiles and prediction intervals at either end of it."
        )
        return (
            text
            + self._robust
            + _to_try(spec, changes.to_box_cox(spec) if name == FITTED else None)
        )

    def _spread_by_group(self, finding: Finding) -> str:
        spec = self.spec
        text = (
            f"{_PATTERN}spread more in some groups than in others, beyond what the model allows. "
            f"{_GROUP_INTERVALS} for quantiles, shares or inequality."
        )
        if spec.counted(spec.candidates[0]) == 1 and spec.family.shape_names:
            text += " In a LatentMixture with several components, groups can differ in spread."
        elif spec.common_shape:
            text += " With common_shape=False, groups can differ in spread."
        return text

    def _group_levels(self, finding: Finding) -> str:
        return (
            f"{_PATTERN}of a group's rows tend to share a sign, so groups differ in level more "
            "than the model allows."
        ) + _to_try(self.spec, finding.statistic.change, f" {_GROUP_INTERVALS}.")

    def _group_slopes(self, finding: Finding) -> str:
        return (
            f"{_PATTERN}rise with {finding.statistic.variable!r} in some groups and fall in "
            "others, so groups differ in that slope more than the model allows."
        ) + _to_try(self.spec, finding.statistic.change, f" {_GROUP_INTERVALS}.")

    def _outer_level(self, finding: Finding) -> str:
        spec = self.spec
        name = finding.statistic.variable
        is_clustered = name in [way.name for way in self.errors.ways]
        cluster = f" For the coefficients' errors, fit with cov_kwds={{'groups': {name!r}}} and "
        cluster = "" if is_clustered else cluster + "cov_type='cluster'."
        if spec.labels is None:
            return (
                f"{_PATTERN}of rows with the same {name!r} are alike, but the model takes rows as "
                f"independent. A model with groups={name!r} can allow for that.{cluster}"
            )
        text = f"{_PATTERN}of groups with the same {name!r} are alike, a level that is left out."
        if self.offered.levels[name].max() + 1 < _FEWEST_LEVELS:
            dummies = changes.adding_dummies(spec, name)
            return text + _to_try(spec, dummies, " Add dummies for it to the regressors.")
        if typed := changes.relating(spec, outer=name):
            return f"{text} Try {typed}."
        return f"{text} {_GROUP_INTERVALS} for new groups, or for sets of groups.{cluster}"

    def _neighbours(self, finding: Finding) -> str:
        offered = self.offered
        unit = "rows" if self.spec.labels is None else "groups"
        text = f"{_PATTERN}of neighbouring {unit} are alike, but the model takes them as unrelated."
        metric = "haversine" if offered.in_degrees else "euclidean"
        if typed := changes.relating(self.spec, spatial=offered.coordinates, metric=metric):
            return f"{text} Try {typed}."
        return f"{text} Do not trust the standard errors, or predictions for new places."

    def _at(self, finding: Finding) -> tuple[float, str]:
        """The value of a heap, and the words that say how many rows have it."""
        value = finding.statistic.at_value
        assert value is not None
        share = finding.statistic.values[0]
        return value, f"{share:.1%} of {self.spec.recipe.response_name!r} equals {value:g}"

    @property
    def _takes_bounds(self) -> bool:
        """Whether the family can be given a bound of censoring."""
        recipe = self.spec.recipe
        return not (self.spec.listed or recipe.interval or censoring.has(recipe, censoring.EVENT))

    def _cap(self, finding: Finding) -> str:
        value, words = self._at(finding)
        text = f"{words}, its largest value, as if top-coded. The model takes those as exact."
        if self._takes_bounds and not censoring.has(self.spec.recipe, "upper"):
            cure = censored_at(self.spec, upper=value)
            return f"{text} If they stand for values beyond, use family={cure}."
        return f"{text} Do not trust the upper quantiles."

    def _heap(self, finding: Finding) -> str:
        spec = self.spec
        value, words = self._at(finding)
        text = (
            f"{words}, where the model expects {finding.expected:.1%}. Do not trust a narrow "
            "component there, or quantiles near it."
        )
        is_least = value == spec.require_data("check").response.y.min()
        if spec.family.discrete:
            return text + suggest_inflate(spec, value)
        if is_least and self._takes_bounds and not censoring.has(spec.recipe, "lower"):
            cure = f"If they stand for values below, use family={censored_at(spec, lower=value)}."
        else:
            cure = "For rounded values use families.Interval."
        return f"{text} {cure}{suggest_inflate(spec, value)}"

    def _cap_in_a_period(self, finding: Finding) -> str:
        text = (
            f"In a period of {finding.statistic.variable!r}, {self._at(finding)[1]}, that period's "
            "largest value, as if top-coded. The model takes those values as exact."
        )
        if not self._takes_bounds:
            return f"{text} Do not trust the upper quantiles."
        return (
            f"{text} If they stand for values beyond, put each row's cap in a column 'cap', with "
            f"inf for none, and use family={censored_at(self.spec, upper='cap')}."
        )


def notes(
    spec: Specification, errors: Errors, flagged: Sequence[Finding], others: Sequence[str]
) -> list[str]:
    """The notes on the `flagged` quick checks, which come worst first. `on_trend` has the trend's.

    `others` are the fit's other notes on its rows. Findings that would make too many notes beside
    those are only named, in one.
    """
    worst = {finding.statistic.check: finding for finding in reversed(flagged)}
    has_piles = any("top-coded" in note or "is heaped" in note for note in others)
    found = [
        worst[check]
        for check in _IN_SHORT
        if check in worst and not (has_piles and check.startswith("cap"))
    ]
    room = max(_MOST_NOTES - len(others), 0)
    in_full = found if len(found) <= room + 1 and room else found[:room]
    texts = list(map(Wording(spec=spec, errors=errors, offered=Offered()).of, in_full))
    if rest := [finding.statistic for finding in found[len(in_full) :]]:
        named = "; ".join(_IN_SHORT[each.check].format(repr(each.variable)) for each in rest)
        return [*texts, f"{_PATTERN}also show {named}. check(data) says what to do."]
    return [*texts[:-1], *(f"{last} check(data) makes more checks." for last in texts[-1:])]
