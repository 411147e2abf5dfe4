"""What delta_method returns."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from lmmformula._arrays import Array
from lmmformula._messages import some, suggest, warn
from lmmformula._typing import ParamsLike
from lmmformula.exceptions import DataWarning
from lmmformula.inference import wald
from lmmformula.records.covariance import Covariance
from lmmformula.reporting.summary import estimates_frame, estimates_table
from lmmformula.reporting.tables import Summary
from lmmformula.results.tabled import Tabled


class DeltaMethodResults(Tabled):
    """Functions of the parameters with their uncertainty, from ``results.delta_method``.

    Attributes
    ----------
    estimate, se : pandas.Series
        A value for each that the function returns, under its name or else its position.
    cov : pandas.DataFrame
        Their covariance.

    Examples
    --------
    >>> from lmmformula import GlobalMixture, datasets
    >>> data = datasets.simulate_scenario(1)
    >>> results = GlobalMixture.from_formula("y ~ x", data, n_components=2).fit()
    >>> ratio = results.delta_method(lambda p: p["comp2.x"] / p["comp1.x"])
    >>> bool(ratio.wald_test(1).pvalue < 0.001)
    True
    """

    _response = "estimate"

    def __init__(self, hypothesis: wald.Hypothesis, labels: pd.Index) -> None:
        self._hypothesis = hypothesis
        self.estimate = pd.Series(hypothesis.effect, labels, name="estimate", copy=True)
        self.se = pd.Series(np.linalg.norm(hypothesis.root, axis=1), labels, name="se")
        self.cov = pd.DataFrame(hypothesis.root @ hypothesis.root.T, labels, labels)

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _by_delta_method(self, alpha: float) -> pd.DataFrame:
        return estimates_frame(self.estimate.to_numpy(), self.se.to_numpy(), self.se.index, alpha)

    def wald_test(self, value: ParamsLike = 0.0) -> ContrastResults:
        """Test jointly that the function equals `value`.

        Parameters
        ----------
        value : float, array_like or mapping
            One number for all the function's values, or one for each. Labels come before order.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            A chi-squared test. Values that follow from the others add no degree of freedom.
        """
        labels = self.se.index
        given = _as_values(value, "value must be")
        if isinstance(value, Mapping | pd.Series):
            fits = given.index.is_unique and set(given.index) == set(labels)
            given = given.reindex(labels) if fits else given[:0]
        if len(given) not in (1, len(labels)) or not np.isfinite(given).all():
            raise ValueError(
                f"value must be one finite number, or one for each of {some(labels, 12)}."
            )
        hypothesis = self._hypothesis._replace(target=given.to_numpy())
        hypothesis.warn_if_untestable()
        statistic, df = hypothesis.wald()
        return ContrastResults(
            chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,)
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """The values as a table to print, with the joint test that all are zero.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        frame = self._by_delta_method(alpha).rename(index=str, columns={"coef": "estimate"})
        test = self.wald_test()
        note = (
            f"Wald test that all are zero: chi2({test.df_denom}) = {test.statistic:.3f}, "
            f"p = {test.pvalue:.3f}."
        )
        table = estimates_table(frame, "Functions of the parameters, by the delta method")
        return Summary([table], [note])


def _as_values(values: object, demand: str) -> pd.Series:
    try:
        labelled = isinstance(values, Mapping | pd.Series)
        series = pd.Series(values if labelled else np.atleast_1d(np.asarray(values)))
        if len(series) and values is not None and series.dtype.kind in "iuf":
            return series.astype(float)
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"{demand} a real number, or a flat list, dict or Series of them, not {values!r:.80}."
    )


def delta_results(
    func: Callable[[pd.Series], ParamsLike],
    vector: Array,
    names: Sequence[str],
    covariance: Covariance,
) -> DeltaMethodResults:
    if not callable(func):
        raise TypeError(
            "func must be a function of the parameters, such as lambda p: p['comp1.x'] / "
            "p['comp2.x']. For a linear constraint written as text, use t_test or wald_test."
        )
    try:
        estimate = _as_values(func(pd.Series(vector, names, copy=True)), "func must return")
    except KeyError as error:
        error.add_note(f"See results.params for func's names.{suggest(error, map(str, names))}")
        raise
    if len(undefined := estimate.index[~np.isfinite(estimate)]):
        raise ValueError(
            f"func is infinite or NaN at the estimates, in {some(undefined)}. "
            "Check its logs, roots and divisions against results.params."
        )

    def values(moved: Array) -> Array:
        found = _as_values(func(pd.Series(moved, names, copy=True)), "func must return")
        if not found.index.equals(estimate.index):
            raise ValueError("func must return the same values, in one order, for any parameters.")
        return found.to_numpy()

    with np.errstate(all="ignore"):
        hypothesis = wald.linearised(values, vector, covariance)
    if len(fixed := estimate.index[~hypothesis.root.any(axis=1)]):
        warn(
            f"func's values {some(fixed)} do not move with its argument, so their errors are 0. "
            "Compute them from the Series that func is given, not from results.params.",
            DataWarning,
        )
    return DeltaMethodResults(hypothesis, estimate.index)
