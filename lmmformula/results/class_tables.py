"""What class_means and class_regression return."""

from collections.abc import Sequence
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from lmmformula._typing import Constraints
from lmmformula.inference.bch import Estimate
from lmmformula.inference.wald import Hypothesis, read_constraints
from lmmformula.likelihood.names import component_labels
from lmmformula.reporting.summary import TIDY_COLUMNS, estimates_frame, estimates_table
from lmmformula.reporting.tables import Summary
from lmmformula.results.tabled import Tabled, as_model


class ClassMeans(pd.DataFrame):
    """A DataFrame that ``summary_col`` also takes. Its stars are for the test of equal means."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return ClassMeans

    def _flat(self, column: str) -> pd.Series:
        """One column, under labels such as ``comp1.wealth``."""
        if column not in self.columns:
            raise AttributeError(f"This table has lost its column {column!r}.")
        labels = (label[::-1] if isinstance(label, tuple) else [label] for label in self.index)
        return pd.Series(self[column].to_numpy(), [".".join(map(str, each)) for each in labels])

    params = property(lambda self: self._flat("estimate"))
    bse = property(lambda self: self._flat("se"))
    tvalues = property(lambda self: self.params / self.bse)
    pvalues = property(lambda self: self._flat("pvalue"))

    @property
    def model(self) -> SimpleNamespace:
        return as_model("class mean", self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        frame = estimates_frame(
            self.params.to_numpy(), self.bse.to_numpy(), self.params.index, alpha
        )
        return frame.iloc[:, -2:].set_axis([0, 1], axis=1)


def _equal(means: Estimate) -> float:
    """The p-value of Wald's test that all are the same."""
    effect, root = (part[1:] - part[0] for part in means)
    if not (np.isfinite(root).all() and root.any()):
        return np.nan
    statistic, df = Hypothesis(effect=effect, target=0 * effect, root=root).wald()
    return float(stats.chi2.sf(statistic, df))


def means_table(found: dict[str, Estimate], alpha: float) -> pd.DataFrame:
    parts = {}
    for name, means in found.items():
        errors, labels = np.linalg.norm(means.root, axis=1), component_labels(len(means.value))
        frame = estimates_frame(means.value, errors, labels, alpha).set_axis(TIDY_COLUMNS, axis=1)
        parts[name] = frame.drop(columns=["z", "pvalue"]).assign(pvalue=_equal(means))
    return ClassMeans(pd.concat(parts, names=["variable", "component"]))


class ClassRegressionResults(Tabled):
    """The multinomial logit of the true class, from ``results.class_regression``.

    Attributes
    ----------
    nobs : int
        The rows or groups that have every variable.
    notes : list of str
        How the estimates were made, and any caution.
    """

    _response = "class"

    def __init__(
        self,
        found: Estimate,
        terms: Sequence[str],
        nobs: int,
        notes: Sequence[str],
        reference: int = 0,
    ) -> None:
        """`found` has the logits against the first class, and `reference` counts from 0."""
        k = len(found.value) // len(terms) + 1
        others = np.delete(np.arange(k), reference)
        against = np.kron((np.eye(k)[others] - np.eye(k)[reference])[:, 1:], np.eye(len(terms)))
        self._found = Estimate(against @ found.value, against @ found.root)
        self._terms = list(terms)
        self._reference = reference
        self._classes = [component_labels(k)[other] for other in others]
        self._names = [f"{label}.{term}" for label in self._classes for term in terms]
        self.nobs, self.notes = nobs, list(notes)

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _by_delta_method(self, alpha: float) -> pd.DataFrame:
        value, root = self._found
        return estimates_frame(value.copy(), np.linalg.norm(root, axis=1), self._names, alpha)

    @property
    def coef(self) -> pd.DataFrame:
        """The logits against the reference class, terms x components."""
        values = self._found.value.reshape(-1, len(self._terms)).T
        return pd.DataFrame(values, self._terms, self._classes, copy=True)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates.

        Returns
        -------
        pandas.DataFrame
        """
        return pd.DataFrame(self._found.root @ self._found.root.T, self._names, self._names)

    def _hypothesis(self, r_matrix: Constraints) -> Hypothesis:
        matrix, target = read_constraints(r_matrix, self._names)
        value, root = self._found
        hypothesis = Hypothesis(effect=matrix @ value, target=target, root=matrix @ root)
        hypothesis.warn_if_untestable()
        return hypothesis

    def t_test(self, r_matrix: Constraints) -> ContrastResults:
        """Test each linear constraint on its own, by the normal distribution.

        Parameters
        ----------
        r_matrix : str, array_like, DataFrame or (R, q)
            The constraints, such as ``"comp2.age = comp3.age"``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        effect, target, root, _ = self._hypothesis(r_matrix)
        sd = np.linalg.norm(root, axis=1)
        return ContrastResults(
            statistic=(effect - target) / sd,
            effect=effect,
            sd=sd,
            df_denom=self.nobs - len(self._names),
            distribution="norm",
        )

    def wald_test(self, r_matrix: Constraints) -> ContrastResults:
        """Test linear constraints jointly, by the chi-squared distribution.

        Parameters
        ----------
        r_matrix : str, array_like, DataFrame or (R, q)
            The constraints, such as ``"comp2.age = 0, comp3.age = 0"``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        statistic, df = self._hypothesis(r_matrix).wald()
        return ContrastResults(
            chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,)
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimates as tables to print, one for each component but the reference.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        frame, p = self._by_delta_method(alpha), len(self._terms)
        tables = [
            estimates_table(
                frame.iloc[at * p : (at + 1) * p].set_axis(self._terms),
                f"Log odds of component {label.removeprefix('comp')} against component "
                f"{self._reference + 1}",
            )
            for at, label in enumerate(self._classes)
        ]
        return Summary(tables, self.notes)
