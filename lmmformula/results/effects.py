"""What get_prediction and get_margeff return."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from lmmformula._arrays import Array
from lmmformula._messages import check_alpha
from lmmformula._numerics import numerics
from lmmformula._runner import Runner
from lmmformula.families.scales import interval_within
from lmmformula.prediction.effects import Effect, Margin
from lmmformula.prediction.groups import estimates
from lmmformula.prediction.groups.blocks import Joint
from lmmformula.prediction.groups.cautions import warn_of_few_draws
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.predictor import ParametricPredictor, Summarise
from lmmformula.prediction.rows import Rows
from lmmformula.records.covariance import Covariance
from lmmformula.reporting.summary import estimates_frame, estimates_table
from lmmformula.reporting.tables import Summary
from lmmformula.results.tabled import Tabled

_DERIVATIVES_AT_ONCE = 10_000_000  # rows x parameters, which bounds the memory

# statsmodels' headings
_HEADINGS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_NOUNS = {
    "dydx": "marginal effects on",
    "eyex": "elasticities of",
    "dyex": "semi-elasticities of",
    "eydx": "semi-elasticities of",
}
_WHERE = {
    "mean": "Taken at the variables' means, with factors at their levels' shares.",
    "median": "Taken at the variables' medians, with factors at their most frequent levels.",
}


class PredictionResults:
    """Predicted means with their uncertainty, from ``results.get_prediction``.

    Attributes
    ----------
    predicted_mean, se_mean : pandas.Series
        Each row's predicted mean, and its standard error.
    """

    def __init__(
        self,
        predictor: ParametricPredictor,
        covariance: Covariance,
        rows: Rows,
        index: pd.Index,
        joint: Joint | None = None,
    ) -> None:
        self._predictor = predictor
        self._covariance = covariance
        self._rows = rows
        self.predicted_mean = pd.Series(predictor.column(rows, Predictive.mean), index, name="mean")
        self._joint = joint  # if the errors are for the groups' own means
        self._drawn: dict[float, Array] = {}  # by alpha
        errors = self._errors(Predictive.mean) if joint is None else self._from(joint, 0.05)[:, 1]
        self.se_mean = pd.Series(errors, index, name="mean_se")

    def _from(self, joint: Joint, alpha: float) -> Array:
        """The estimate, error and interval of each row's own true mean."""
        if (key := float(alpha)) not in self._drawn:
            with Runner(-1, "auto", "Group means") as runner:
                index = self.predicted_mean.index
                self._drawn[key] = estimates.of_each_mean(joint, self._rows, index, alpha, runner)
        return self._drawn[key].copy()

    def _errors(self, summarise: Summarise) -> Array:
        """The standard error of each row's summary, by the delta method."""
        predictor = self._predictor
        span = max(_DERIVATIVES_AT_ONCE // len(predictor.vector), 1)

        def of_few(rows: Rows) -> Array:
            return self._covariance.delta_method(
                lambda vector: summarise(predictor.at(vector)(rows)), predictor.vector
            ).errors

        def of_part(rows: Rows) -> Array:
            firsts = range(0, len(rows), span)
            return np.concatenate([of_few(rows[first : first + span]) for first in firsts])

        return predictor.map(self._rows, of_part, 1)[:, 0]

    def _mean_interval(self, alpha: float) -> Array:
        if self._joint is not None:
            warn_of_few_draws(alpha, len(self._joint.draws))
            return self._from(self._joint, alpha)[:, 2:]
        predictor, rows = self._predictor, self._rows
        low, high = predictor.table(rows, Predictive.ends, 2).T
        mean, error = self.predicted_mean.to_numpy(), self.se_mean.to_numpy()
        bounds = interval_within(mean, error, low, high, alpha)
        plain = (predictor.column(rows, Predictive.spans_family) == 1) & (low < high)
        if (scale := predictor.link_scale) is None or not plain.any():
            return bounds
        linked = partial(Predictive.linked_mean, scale=scale)
        on_link = scale.interval(predictor.column(rows, linked), self._errors(linked), alpha)
        if predictor.spec.distribution.takes_trials:
            on_link *= rows.response.trials[:, None]
        return np.where(plain[:, None], on_link, bounds)

    def _observation_interval(self, alpha: float) -> Array:
        levels = [alpha / 2, 1 - alpha / 2]
        if self._joint is not None:
            with Runner(-1, "auto", "Prediction intervals") as runner:
                return estimates.of_each_observation(self._joint, self._rows, levels, runner)
        return self._predictor.table(
            self._rows, lambda predictive: np.array([predictive.quantile(q) for q in levels]), 2
        )

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """The interval for the mean, or for a new observation.

        That for the mean is symmetric on the scale of the link, as in statsmodels' GLM. Where
        bounds set a row's range, it is so in the log or logit that spans that range. With
        ``uncertainty="group"`` it is two quantiles of the draws, and that for an observation
        averages over the draws, so that it allows for the parameters too.

        Parameters
        ----------
        obs : bool
            Give the interval for a new observation.
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        pandas.DataFrame
            The lower and upper ends, in the columns 0 and 1.
        """
        check_alpha(alpha)
        bounds = self._observation_interval(alpha) if obs else self._mean_interval(alpha)
        return pd.DataFrame(bounds, self.predicted_mean.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, its standard error and interval, and the prediction interval.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        pandas.DataFrame
            With the columns ``mean``, ``mean_se``, ``mean_ci_lower``, ``mean_ci_upper``,
            ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        parts = (
            self.predicted_mean,
            self.se_mean,
            self.conf_int(False, alpha),
            self.conf_int(True, alpha),
        )
        names = [
            "mean",
            "mean_se",
            "mean_ci_lower",
            "mean_ci_upper",
            "obs_ci_lower",
            "obs_ci_upper",
        ]
        return pd.DataFrame(np.column_stack(parts), self.predicted_mean.index, names)


class MarginalEffects(Tabled):
    """Marginal effects or elasticities, from ``results.get_margeff``.

    Attributes
    ----------
    margeff, margeff_se : pandas.Series
        By variable: the effect and its standard error. They are `params` and `bse` too.
    nobs : int
        The fit's.
    notes : list of str
        Which variables or terms are left out and why, and any caution about the rest.
    """

    def __init__(
        self,
        effects: dict[str, Effect],
        margin: Margin,
        response: str,
        notes: Sequence[str],
        nobs: int,
    ) -> None:
        self.notes = list(notes)
        self._effects = effects
        self._frames: dict[float, pd.DataFrame] = {}  # by alpha
        self._response = response
        self._margin = margin
        held = {} if margin.atexog is None else margin.atexog
        self._held = ", ".join(f"{name} = {value}" for name, value in held.items())
        frame = self._in_statsmodels_columns(self._by_delta_method(0.05))
        self.margeff, self.margeff_se = (frame[c] for c in frame.columns[:2])
        self.nobs = nobs

    def _column(self, at: int) -> pd.Series:
        return self._in_statsmodels_columns(self._by_delta_method(0.05)).iloc[:, at]

    def _by_delta_method(self, alpha: float) -> pd.DataFrame:
        values = np.array([effect.value for effect in self._effects.values()])
        errors = np.array([effect.se for effect in self._effects.values()])
        return estimates_frame(values, errors, self._effects, alpha)

    def _estimates(self, alpha: float) -> pd.DataFrame:
        check_alpha(alpha)
        if (key := float(alpha)) not in self._frames:
            self._frames[key] = self._with_intervals(alpha)
        return self._frames[key].copy()

    def _with_intervals(self, alpha: float) -> pd.DataFrame:
        frame, z = self._by_delta_method(alpha), stats.norm.isf(alpha / 2)
        for name, effect in self._effects.items():
            if effect.interval is not None and effect.se > 0:
                with numerics():
                    low, high = effect.interval(z)
                if low <= effect.value <= high:
                    frame.loc[name, frame.columns[-2:]] = low, high
        return frame

    def _in_statsmodels_columns(self, frame: pd.DataFrame) -> pd.DataFrame:
        names = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return frame.set_axis([_HEADINGS[self._margin.method], *names], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their tests and intervals, in statsmodels' columns.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        pandas.DataFrame
        """
        return self._in_statsmodels_columns(self._estimates(alpha))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for the effects.

        They are normal ones, except for a mixture's quantiles. There each is the range of the
        effect over the parameters within so many standard errors of the estimates.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        pandas.DataFrame
            The lower and upper ends, in the columns 0 and 1.
        """
        return self._estimates(alpha).iloc[:, -2:].set_axis([0, 1], axis=1)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The effects as a table to print.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        margin = self._margin
        frame = self._estimates(alpha).rename(columns={"coef": _HEADINGS[margin.method]})
        noun = "average " * (margin.at == "overall") + _NOUNS[margin.method]
        title = f"{noun.capitalize()} the {margin.subject} of {self._response}"
        change = f"change in the log of the {margin.subject}" if margin.log_y else "change"
        notes = [
            f"A row name[T.level] is the {change} from the reference level. Any offset or "
            "exposure is held fixed."
        ]
        if margin.at in _WHERE:
            notes.append(_WHERE[margin.at])
        if self._held:
            notes.append(f"Held at chosen values: {self._held}.")
        return Summary([estimates_table(frame, title)], [*notes, *self.notes])
