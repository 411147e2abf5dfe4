"""Each group's own distribution, with intervals."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import islice
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_alpha, check_count, some, warn
from lmmformula._random import as_seed, stream
from lmmformula._runner import Runner
from lmmformula._typing import Given, Indicators, Labels, NewRows, Progress, Seed, Thresholds
from lmmformula.design.frames import as_mapping
from lmmformula.design.limits import MAX_DRAWS, check_draws
from lmmformula.design.newdata import NewData
from lmmformula.exceptions import BoundaryWarning, ConvergenceWarning, DataWarning
from lmmformula.inference.approximation import Approximation, approximate
from lmmformula.likelihood.mixing import Mixing
from lmmformula.likelihood.problem import Problem
from lmmformula.likelihood.related.moving import MovingSites
from lmmformula.prediction.groups import estimates, population
from lmmformula.prediction.groups import indicators as known
from lmmformula.prediction.groups.blocks import Joint
from lmmformula.prediction.groups.cautions import warn_of_few_draws
from lmmformula.prediction.groups.joint import Draws
from lmmformula.records.error_clusters import Errors
from lmmformula.reporting import group_plot
from lmmformula.results import regions
from lmmformula.results.estimated import Estimated
from lmmformula.results.group_draws import GroupDraws
from lmmformula.results.group_tables import estimates_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lmmformula.reporting.canvas import AxesLike

_OPTIONS = ("threshold", "observed", "weights", "by", "transform", "alpha", "draws", "rng")
_MOST_NAMES = 10  # a longer list holds the rows' values, and not the names of columns


def _names(argument: str, value: object, several: bool = False) -> list[str]:
    is_list = several and pd.api.types.is_list_like(value)
    names = list(islice(cast(Iterable[object], value), _MOST_NAMES + 1)) if is_list else [value]
    if not 0 < len(names) <= _MOST_NAMES or not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"{argument} must be the name of a column of data, not a {type(value).__name__}. Add "
            "its values to data as a column."
        )
    return list(map(str, names))


def _warn_of_single_rows(rows: population.Population, wanted: list[known.Indicator]) -> None:
    names = [each.name for each in wanted if each.needs_spread]
    if names and len(rows.unit) - rows.n_unlabelled == len(rows.labels):
        warn(
            f"data has one row for each group, so {some(names)} describes a single drawn response. "
            "For the distribution that such a row is drawn from, pass at= in place of data, or "
            "use predict_quantile.",
            DataWarning,
        )


@dataclass(frozen=True, kw_only=True)
class _Request:
    """The arguments that ``group_estimates`` and ``group_draws`` share."""

    indicators: Indicators
    data: NewRows | None
    at: Mapping[str, object] | None
    threshold: Thresholds | None
    observed: str | None
    weights: str | None
    by: str | Sequence[str] | None
    transform: Callable[[Array], Array] | None
    draws: int
    rng: Seed
    n_jobs: int | None
    progress: Progress
    given: Mapping[str, Given]

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> _Request:
        return cls(**{field.name: arguments[field.name] for field in fields(cls)})


class ByGroup(Estimated):
    """All of these rest on joint draws of the parameters, and of each group given them."""

    _errors: Errors
    _approximation: Approximation | None = None  # made on first use
    _sites: MovingSites | None = None  # likewise, if the groups are related

    @property
    @abstractmethod
    def converged(self) -> bool:
        """Whether the fit met its stopping rule."""

    @property
    @abstractmethod
    def _maximised(self) -> tuple[Mixing, Problem | None]:
        """The mixing at the estimates, and what they maximise; None if other data gave them."""

    def _joint(self, purpose: str, count: int, seed: int, runner: Runner) -> Joint:
        spec = self._spec
        self._require_rows(purpose)
        if self._approximation is None:
            limit, problem = self._maximised
            self._approximation = approximate(
                spec,
                self._vector,
                self._covariance,
                limit=limit,
                problem=problem,
                is_sandwich=self._errors.cov_type != "nonrobust",
                runner=runner,
            )
        if spec.relations is not None and self._sites is None:
            self._sites = MovingSites.of(
                spec.standardised, self._maximised[0], self._predictor.params
            )
        if self._approximation.is_guess:
            warn(
                "A variance of the random effects, or the total of alpha, is at or near a limit. "
                "Results from apply() cannot draw it from its likelihood, so these intervals may "
                "be too narrow. Refit with these rows included.",
                BoundaryWarning,
            )
        if not (self.converged and self._covariance.concave):
            warn(
                "The fit is not at a maximum of the likelihood, so these estimates and intervals "
                "cannot be trusted. Fit again with a larger maxiter or n_starts, or with fewer "
                "components or terms.",
                ConvergenceWarning,
            )
        params = self._approximation.draw(spec, count, stream(seed, "parameters"))
        return Joint(
            predictor=self._predictor,
            draws=Draws.of(spec, params),
            seed=seed,
            covariance=self._covariance,
            sites=self._sites,
        )

    def _require_rows(self, purpose: str) -> None:
        if self._spec.design is None:
            raise ValueError(
                f"{purpose} draws each group given its rows of the fit, which remove_data() "
                "removed. Without them you can still use predict, predict_quantile and "
                "predict_cdf for a group's estimates with no interval, get_prediction with "
                "uncertainty='parameters', and simulate(newdata) with groups='prior'. "
                "results.apply(data) supplies the rows again."
            )

    def group_estimates(
        self,
        indicators: Indicators,
        data: NewRows | None = None,
        *,
        at: Mapping[str, object] | None = None,
        threshold: Thresholds | None = None,
        observed: str | None = None,
        weights: str | None = None,
        by: str | Sequence[str] | None = None,
        transform: Callable[[Array], Array] | None = None,
        alpha: float = 0.05,
        draws: int = 1000,
        rng: Seed = 0,
        n_jobs: int | None = -1,
        progress: Progress = "auto",
        **given: Given,
    ) -> pd.DataFrame:
        """Each group's mean, quantiles, poverty rate or inequality, with intervals.

        The errors and intervals take in the group's weights, its random effects and the
        parameters together. A censored response is described as it would be uncensored.

        Parameters
        ----------
        indicators : str, dict, or a list of them
            ``"mean"``, ``"sd"``, ``"median"``, any percentile such as ``"q10"``, ``"below"`` and
            ``"above"`` (the shares strictly beyond `threshold`), ``"poverty_gap"``,
            ``"poverty_severity"``, ``"gini"`` and ``"quintile_ratio"``.
            A dict names your own functions of one group's ``(y, weights)``. With `data`, those are
            its rows and their `weights`, by default 1 each. Without, they are 2,000 equally likely
            values, whose weights sum to 1.
        data : DataFrame, optional
            Describe these rows, such as a census, whose responses are drawn. Groups that the fit
            never saw are drawn from the model, with any outer groups and positions that `data`
            gives them. With neither `data` nor `at`, each group's
            distribution is that of a row picked at random from its own rows of the fit.
        at : mapping, optional
            Describe each group's distribution for this one standard row, such as
            ``{"age": 40}``. A variable that is left out takes its median, with a warning.
        threshold : float, str, callable, or a list or dict of them, optional
            The poverty line, after any `transform`: a number, a column of `data`, or a function of
            the fitted sample's ``(y, weights)``, whose value is then taken as known. Each of
            several gives its own indicators, such as ``"below_1000"``.
        observed : str, optional
            A bool column of `data`. Those rows keep their own response, or if it is censored are
            drawn within its range. Only the rows of the fit inform the groups.
        weights : str, optional
            A column of `data`: the persons for whom each row's response counts.
        by : str or list of str, optional
            Columns of `data` to report by, such as regions, in place of the groups.
        transform : callable, optional
            Applied to the response first, such as ``np.exp`` for a model of log income.
        alpha : float
            The intervals have the level 1 - `alpha`.
        draws : int
            The Monte Carlo error of an estimate is about ``se / sqrt(draws)``. It is somewhat more
            for small groups whose components overlap, since their draws are then correlated.
        rng, n_jobs, progress
            As in ``fit``. The same `rng` gives the same result with any `n_jobs`.
        **given
            Further values for the rows of `data`, as in `predict`. Without `data`, ``trials`` is
            one number for every row of a binomial response.

        Returns
        -------
        pandas.DataFrame
            Indexed by group and indicator. ``estimate`` is the posterior mean, ``se`` its standard
            deviation, and ``lower`` and ``upper`` its quantiles. ``n`` counts the group's rows in
            the fit; with `by`, those of all the groups that the unit has rows of; and with
            `observed`, the unit's own observed rows, if they are fewer. An indicator that does not
            exist is NaN, with a warning, and a warning names any that cannot be trusted.

        Examples
        --------
        >>> from lmmformula import LatentMixture, datasets
        >>> results = LatentMixture.from_formula(
        ...     "price ~ np.log(sqft)", datasets.load_sacramento(), groups="zip",
        ...     family="lognormal", n_components=2,
        ... ).fit()
        >>> table = results.group_estimates(["median", "gini"], at={"sqft": 1500})
        >>> table.loc["z95823", "n"].to_dict()
        {'median': 61, 'gini': 61}
        """
        check_alpha(alpha)
        request = _Request.of(locals())
        described, _ = self._describe("group_estimates", request, alpha)
        if (described.values[..., 1] > 0).any():
            warn_of_few_draws(alpha, draws)
        return estimates_table(described)

    def group_draws(
        self,
        indicators: Indicators,
        data: NewRows | None = None,
        *,
        at: Mapping[str, object] | None = None,
        threshold: Thresholds | None = None,
        observed: str | None = None,
        weights: str | None = None,
        by: str | Sequence[str] | None = None,
        transform: Callable[[Array], Array] | None = None,
        draws: int = 1000,
        rng: Seed = 0,
        n_jobs: int | None = -1,
        progress: Progress = "auto",
        **given: Given,
    ) -> GroupDraws:
        """The joint draws behind `group_estimates`, for ranks, differences and benchmarks.

        Parameters
        ----------
        indicators, data, at, threshold, observed, weights, by, transform
            As in `group_estimates`.
        draws, rng, n_jobs, progress, **given
            Likewise. Groups x indicators x draws may be up to 100,000,000.

        Returns
        -------
        GroupDraws
            Its ``summary_frame(alpha)`` is the table of `group_estimates`, to the last digit.
        """
        request = _Request.of(locals())
        if "alpha" in given:
            raise TypeError("group_draws takes no alpha=. Pass it to summary_frame or to ranks.")
        return GroupDraws(*self._describe("group_draws", request, None))

    def _describe(
        self, purpose: str, request: _Request, alpha: float | None
    ) -> tuple[estimates.Described, Callable[[str], pd.Series]]:
        """The groups' draws or, with `alpha`, their summaries; and a reader of their columns."""
        count = check_count("draws", request.draws, 2, MAX_DRAWS)
        seed = as_seed(request.rng)
        self._require_rows(purpose)
        with Runner(request.n_jobs, request.progress, "Group estimates") as runner:
            wanted, transform = known.read(
                request.indicators, request.threshold, request.transform, self._spec
            )
            rows, column = self._population(request, [e.lines for e in wanted if e.lines])
            if alpha is None:
                check_draws(len(rows.labels), len(wanted), count)
            if request.data is not None:
                _warn_of_single_rows(rows, wanted)
            joint = replace(self._joint(purpose, count, seed, runner), must_be_joint=alpha is None)
            return estimates.describe(joint, rows, wanted, transform, alpha, runner), column

    def _population(
        self, request: _Request, lines: list[known.RowLines]
    ) -> tuple[population.Population, Callable[[str], pd.Series]]:
        """The rows to describe, and a function that gives each unit's value of a column of theirs.

        `lines` are the columns that hold thresholds.
        """
        spec = self._spec
        if spec.labels is None and request.by is None:
            raise ValueError(
                "This model has no groups to describe. Pass data and by= to describe the parts of "
                "a population, or fit it with groups=."
            )
        if request.data is None:
            return self._own_rows(request, lines)
        if request.at is not None:
            raise ValueError("Pass at for one standard row, or data for a population, not both.")
        new = NewData(spec.recipe, request.data, request.given, "data", _OPTIONS)
        table = population.PopulationTable(
            spec=spec,
            new=new,
            observed=None if request.observed is None else _names("observed", request.observed)[0],
            weights=None if request.weights is None else _names("weights", request.weights)[0],
            lines=lines,
        )
        rows = table.by(None if request.by is None else _names("by", request.by, several=True))
        return rows, lambda name: regions.by_group(new.column(name), name, rows.unit, rows.labels)

    def _own_rows(
        self, request: _Request, lines: list[known.RowLines]
    ) -> tuple[population.Population, Callable[[str], pd.Series]]:
        """As `_population`, where there is no `data`: the fit's rows, or one standard row."""
        spec = self._spec
        of_data = {"observed": request.observed, "weights": request.weights, "by": request.by}
        for name, value in {**of_data, **request.given}.items():
            if value is not None and name != "trials":
                raise TypeError(
                    f"{name}= is no option here without data. Pass data too, or check the spelling."
                )
        if lines:
            raise ValueError(
                f"threshold={lines[0].column!r} names a column of data, so pass data too."
            )
        at = None if request.at is None else as_mapping(request.at, "at", "{'age': 40}")
        rows = population.of_fit(spec, at, request.given.get("trials"))

        def column(name: str) -> pd.Series:
            sample = spec.whole_sample("within")
            assert sample.design.codes is not None
            values = sample.in_fit(sample.read(name, "within"))
            return regions.by_group(values, name, sample.design.codes, rows.labels)

        return rows, column

    def plot_groups(
        self,
        table: pd.DataFrame,
        *,
        ax: AxesLike | None = None,
        fig: Figure | None = None,
        highlight: Labels | None = None,
        direct: pd.DataFrame | None = None,
    ) -> Figure:
        """The groups' estimates with their intervals, in rank order: a panel for each indicator.

        Parameters
        ----------
        table : DataFrame
            From `group_estimates` or from the methods of `GroupDraws`, or any of its rows.
        ax, fig : optional
            Where to draw, with one `ax` for each indicator.
        highlight : label or list of labels, optional
            Groups to mark and name, however many others there are.
        direct : DataFrame, optional
            From `direct_estimates`: the sample's own estimates, to show beside the model's.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return group_plot.plot(table, highlight=highlight, direct=direct, ax=ax, fig=fig)
