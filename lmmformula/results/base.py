"""What the results of all four models share: fit statistics, prediction, summary and storage."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lmmformula._arrays import Array
from lmmformula._messages import warn
from lmmformula.design import limits
from lmmformula.estimation.parallel import as_seed, stream
from lmmformula.results import plots, storage
from lmmformula.results.distribution import Predictive
from lmmformula.results.rows import Rows, read_rows
from lmmformula.results.summary import Pairs, header_table
from lmmformula.results.tables import Summary, Table

Note = tuple[str, type[Warning] | None]  # a note with a category is also a warning at the fit


def _values(values: Any, argument: str) -> Array:
    try:
        array = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        array = np.empty((0, 0))
    if array.ndim != 1:
        raise ValueError(
            f"{argument} must be a number or a one-dimensional array of numbers. It comes first, "
            "and newdata second."
        )
    return array


class Results(ABC):
    """The methods that the results of every model have.

    In each prediction, ``newdata`` is a table with the formula's columns (by default, the rows of
    the fit). A row of a known group is predicted for that group. A row of a new group, or any
    row if ``marginal=True``, is predicted by the marginal model. The result keeps the index and
    length of ``newdata``, with NaN for a row that has a gap.

    The keywords ``groups``, ``offset``, ``exposure`` and (for the binomial family) ``trials``
    give those values for ``newdata``, as vectors or column names. A model made from arrays also
    takes ``endog``, ``exog_common`` and its weights' covariates in that way.
    """

    _title: ClassVar[str]
    model: Any

    @property
    @abstractmethod
    def llf(self) -> float:
        """The log-likelihood."""

    @property
    @abstractmethod
    def n_params(self) -> int:
        """The number of parameters that AIC and BIC count."""

    @property
    @abstractmethod
    def converged(self) -> bool:
        """Whether the fit met its stopping rule."""

    @property
    @abstractmethod
    def n_components(self) -> int:
        """The number of components."""

    @abstractmethod
    def _predictive(self, rows: Rows) -> Predictive: ...

    @abstractmethod
    def _record(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def _from_record(cls, model: Any, record: dict[str, Any]) -> Self: ...

    @abstractmethod
    def _tables(self, alpha: float) -> list[Table]: ...

    @abstractmethod
    def _notes(self) -> list[Note]: ...

    @abstractmethod
    def _facts(self) -> Pairs: ...

    @property
    def llf_mcse(self) -> float:
        """The Monte Carlo standard error of `llf`; 0 where it is exact."""
        return 0.0

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.model._nobs

    @property
    def n_groups(self) -> int | None:
        """The number of clusters, or None for a model without groups."""
        return None if self.model._labels is None else len(self.model._labels)

    @property
    def aic(self) -> float:
        """-2 llf + 2 n_params."""
        return -2 * self.llf + 2 * self.n_params

    @property
    def bic(self) -> float:
        """-2 llf + n_params log(rows)."""
        return -2 * self.llf + self.n_params * float(np.log(self.nobs))

    @property
    def notes(self) -> list[str]:
        """The notes under the summary, the fit's warnings among them."""
        notes = [text for text, _ in self._notes()]
        if dropped := self.model._n_dropped:
            notes.append(
                f"{dropped} of {dropped + self.nobs} rows had missing values and were dropped."
            )
        return notes

    def _warn(self) -> Self:
        for text, category in self._notes():
            if category is not None:
                warn(text, category)
        return self

    def __repr__(self) -> str:
        facts = f"{self.model.endog_names}, {self.nobs} rows, llf {self.llf:.2f}"
        return f"<{type(self).__name__}: {facts}>"

    def summary(self, alpha: float = 0.05, title: str | None = None) -> Summary:
        """The fit, the estimates with 1 - `alpha` intervals, and notes.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html``, ``as_latex`` or ``as_csv``.
        """
        left = [
            ("Dep. Variable:", self.model.endog_names),
            ("Family:", self.model.family._describe()),
        ]
        left += [*self._facts(), ("Converged:", "Yes" if self.converged else "NO")]
        right = [("No. Observations:", str(self.nobs))]
        if (sizes := self.model._sizes) is not None:
            left.insert(1, ("Groups:", ", ".join(map(str, self.model._labels.names))))
            right += [
                ("No. Groups:", str(len(sizes))),
                ("Group sizes:", f"{sizes.min()} to {sizes.max()}"),
            ]
        right += [("No. Parameters:", str(self.n_params)), ("Log-Likelihood:", f"{self.llf:.2f}")]
        right += [("AIC:", f"{self.aic:.2f}"), ("BIC:", f"{self.bic:.2f}")]
        header = header_table(title or self._title, left, right)
        return Summary([header, *self._tables(alpha)], self.notes)

    def _each(
        self, rows: Rows, function: Callable[[Predictive, Rows], Array], width: int = 1
    ) -> Array:
        return rows.map(
            lambda part: function(self._predictive(part), part), width, self.n_components
        )

    def _grid(
        self, values: Array, name: str, function: Callable[[Predictive], Array], *request: Any
    ) -> pd.DataFrame:
        rows, index = read_rows(self.model, *request)
        limits.check_prediction(len(rows), len(values))
        table = self._each(rows, lambda predictive, _: function(predictive), len(values))
        return pd.DataFrame(table, index, pd.Index(values, name=name), copy=False)

    def predict(self, newdata: Any = None, marginal: bool = False, **given: Any) -> pd.Series:
        """The conditional mean of each row."""
        rows, index = read_rows(self.model, newdata, marginal, given)
        return pd.Series(self._each(rows, lambda p, _: p.mean())[:, 0], index, name="mean")

    def predict_density(
        self, y: Any, newdata: Any = None, marginal: bool = False, **given: Any
    ) -> pd.DataFrame:
        """The density, or probability, of each value of `y` (columns) for each row."""
        y = _values(y, "y")
        return self._grid(y, "y", lambda p: np.exp(p.logpdf(y[:, None])), newdata, marginal, given)

    def predict_cdf(
        self, y: Any, newdata: Any = None, marginal: bool = False, **given: Any
    ) -> pd.DataFrame:
        """P(Y <= y) at each value of `y` (columns) for each row."""
        y = _values(y, "y")
        return self._grid(y, "y", lambda p: p.cdf(y[:, None]), newdata, marginal, given)

    def predict_quantile(
        self, q: Any, newdata: Any = None, marginal: bool = False, **given: Any
    ) -> pd.DataFrame:
        """The quantile at each probability of `q` (columns) for each row."""
        q = _values(q, "q")
        if not ((q >= 0) & (q <= 1)).all():
            raise ValueError("q must lie between 0 and 1: the median is 0.5.")
        return self._grid(
            q, "q", lambda p: np.array([p.quantile(v) for v in q]), newdata, marginal, given
        )

    def log_score(self, newdata: Any = None, marginal: bool = False, **given: Any) -> pd.Series:
        """Each row's log density at its own response. On held-out rows, a higher mean is better."""
        rows, index = read_rows(self.model, newdata, marginal, given, response=True)
        return pd.Series(
            self._each(rows, lambda p, part: p.logpdf(part.y))[:, 0], index, name="log_score"
        )

    def _own_rows(self, name: str, function: Callable[[Predictive, Rows], Array]) -> pd.Series:
        design = self.model._require_data(name)
        return pd.Series(self._each(Rows.of_fit(design), function)[:, 0], design.index, name=name)

    @property
    def fittedvalues(self) -> pd.Series | None:
        """The conditional mean of each row of the fit. None after `remove_data`."""
        return self.model._design and self._own_rows("fittedvalues", lambda p, _: p.mean())

    @property
    def resid(self) -> pd.Series | None:
        """The response less `fittedvalues`. None after `remove_data`."""
        return self.model._design and self._own_rows("resid", lambda p, rows: rows.y - p.mean())

    @property
    def resid_quantile(self) -> pd.Series | None:
        """Normal scores of each row's own cdf value; randomised, with a fixed seed, for counts.

        They are near standard normal if the model is right. None after `remove_data`.
        """
        rng = stream(0, "residuals")

        def scores(predictive: Predictive, rows: Rows) -> Array:
            level = predictive.cdf(rows.y)
            if predictive.family.discrete:
                level -= rng.random(len(rows)) * np.exp(predictive.logpdf(rows.y))
            return ndtri(np.clip(level, 1e-16, 1 - 1e-16))

        return self.model._design and self._own_rows("resid_quantile", scores)

    def simulate(self, rng: Any = None, *, conditional: bool = False) -> pd.Series:
        """Draw a new response for each row of the fit.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            None gives fresh entropy.
        conditional : bool
            If False, each cluster is drawn anew from the model. If True, each row is drawn from
            its own group's predictive distribution.
        """
        generator, design = stream(as_seed(rng), "simulate"), self.model._require_data("simulate")
        with np.errstate(all="ignore"):
            draws = None if conditional else self._draw_anew(generator)
        if draws is None:
            draws = self._each(Rows.of_fit(design), lambda p, _: p.draw(generator))[:, 0]
        return pd.Series(draws, design.index, name=self.model.endog_names)

    def _draw_anew(self, rng: np.random.Generator) -> Array | None:
        """A response for new clusters, or None if the model has no distribution of clusters."""
        return None

    plot_density = plots.plot_density
    plot_diagnostics = plots.plot_diagnostics

    def remove_data(self) -> None:
        """Forget the rows of the fit. The summary, tests and predictions for new data remain.

        Group labels, sizes and weights, factor levels and transforms' states are kept.
        """
        self.model = self.model._without_data()
        self.model._latest = self

    def save(self, path: Any, remove_data: bool = False) -> None:
        """Write these results for `lmmformula.load`, atomically.

        Parameters
        ----------
        path : str, path or binary file
        remove_data : bool
            Leave the rows of the fit out of the file. These results keep theirs.
        """
        saved = self
        if remove_data:
            saved = self._from_record(self.model._but(), self._record())
            saved.remove_data()
        storage.save(path, saved.model, saved._record())

    load = staticmethod(storage.load)

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.reduce(self.model, self._record())
