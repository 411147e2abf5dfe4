"""What lets a table of estimates stand beside a fit's parameters in statsmodels' summary_col."""

from abc import ABC, abstractmethod
from types import SimpleNamespace

import pandas as pd

from lmmformula.reporting.summary import TIDY_COLUMNS


def as_model(response: str, names: pd.Index) -> SimpleNamespace:
    """The names that summary_col looks for in a model."""
    labels = [str(name) for name in names]
    data = SimpleNamespace(param_names=labels)
    return SimpleNamespace(endog_names=response, exog_names=labels, data=data)


class Tabled(ABC):
    _response: str  # the heading of its column

    @abstractmethod
    def _by_delta_method(self, alpha: float) -> pd.DataFrame:
        """An `estimates_frame`."""

    def _column(self, at: int) -> pd.Series:
        return self._by_delta_method(0.05).iloc[:, at].rename(None)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._column(0)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._column(1)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._column(2)

    @property
    def pvalues(self) -> pd.Series:
        """Of the z tests that they are zero."""
        return self._column(3)

    @property
    def model(self) -> SimpleNamespace:
        """The names that ``summary_col`` looks for."""
        return as_model(self._response, self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals for the estimates.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        pandas.DataFrame
            The lower and upper ends, in the columns 0 and 1.
        """
        return self._by_delta_method(alpha).iloc[:, -2:].set_axis([0, 1], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates with their tests and intervals.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        pandas.DataFrame
            With the columns ``estimate``, ``se``, ``z``, ``pvalue``, ``lower`` and ``upper``.
        """
        return self._by_delta_method(alpha).set_axis(TIDY_COLUMNS, axis=1)
