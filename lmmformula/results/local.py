"""The results of the local mixture."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula.estimation.layout import Params
from lmmformula.exceptions import ConvergenceWarning
from lmmformula.posterior.common import softmax
from lmmformula.results.base import Note, Results
from lmmformula.results.distribution import Predictive
from lmmformula.results.rows import Rows
from lmmformula.results.summary import Pairs
from lmmformula.results.tables import Table


@dataclass(frozen=True)
class LocalFit:
    """One cluster's mixture. The fields are part of the saved format."""

    coef: Array  # components x terms
    shape: Array
    weights: Array
    llf: float
    n_params: int
    converged: bool

    @classmethod
    def of(cls, params: Params, llf: float, n_params: int, converged: bool) -> "LocalFit":
        return cls(
            params.coef, params.shape, softmax(params.gamma)[0][:, 0], llf, n_params, converged
        )


class LocalMixtureResults(Results):
    """The results of `LocalMixture.fit`.

    The log-likelihood adds up the clusters' own, and the fallback's on the clusters that use it.
    There are no standard errors.
    """

    _title = "Local Mixture Regression Results"

    def __init__(
        self, model: Any, fits: list[LocalFit | None], fallback: LocalFit, llfs: Array
    ) -> None:
        self.model, self._fits, self._fallback, self._llfs = model, fits, fallback, llfs
        model._latest = self

    @classmethod
    def _of(cls, model: Any, fits: list[LocalFit | None], fallback: LocalFit) -> Self:
        results = cls(model, fits, fallback, np.empty(0))
        results._llfs = np.bincount(model._design.codes, results.log_score())
        return results

    def _record(self) -> dict[str, Any]:
        fits = [fit and vars(fit) for fit in self._fits]
        return {"fits": fits, "fallback": vars(self._fallback), "llfs": self._llfs}

    @classmethod
    def _from_record(cls, model: Any, record: dict[str, Any]) -> Self:
        fits = [fit and LocalFit(**fit) for fit in record["fits"]]
        return cls(model, fits, LocalFit(**record["fallback"]), record["llfs"])

    @property
    def _used(self) -> list[LocalFit]:
        return [fit or self._fallback for fit in self._fits]

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return float(self._llfs.sum())

    @property
    def n_params(self) -> int:
        """The clusters' own parameters, and the fallback's if any cluster uses it."""
        own = sum(fit.n_params for fit in self._fits if fit)
        return own + (0 if all(self._fits) else self._fallback.n_params)

    @property
    def converged(self) -> bool:
        """Whether every cluster's fit converged."""
        return all(fit.converged for fit in self._used)

    @property
    def n_components(self) -> int:
        """The largest K of any cluster; `by_group` has each one's."""
        return max(len(fit.weights) for fit in self._used)

    @property
    def by_group(self) -> pd.DataFrame:
        """Each cluster's size, K and log-likelihood, and whether it uses the fallback."""
        columns = {
            "nobs": self.model._sizes,
            "n_components": [len(fit.weights) for fit in self._used],
            "llf": self._llfs,
            "converged": [fit.converged for fit in self._used],
            "fallback": [fit is None for fit in self._fits],
        }
        return pd.DataFrame(columns, self.model._labels, copy=True)

    @property
    def params(self) -> pd.DataFrame:
        """A row for each component of each cluster."""
        sizes = self.by_group["n_components"].to_numpy()
        index = self.model._labels.repeat(sizes).to_frame(index=False)
        index.insert(
            index.shape[1], "component", [f"comp{k + 1}" for n in sizes for k in range(n)], True
        )
        values = np.vstack([np.column_stack([f.coef, f.shape, f.weights]) for f in self._used])
        return pd.DataFrame(values, pd.MultiIndex.from_frame(index), self.model.param_names)

    @cached_property
    def _padded(self) -> tuple[Array, Array, Array]:
        """Components x clusters x ..., the fallback last. Spare places repeat with no weight."""
        fits = [*self._used, self._fallback]
        places = np.arange(max(len(fit.weights) for fit in fits))
        coef = np.stack([fit.coef.take(places, axis=0, mode="clip") for fit in fits], axis=1)
        shape = np.stack(
            [fit.shape[np.minimum(places, len(fit.shape) - 1)] for fit in fits], axis=1
        )
        weights = np.stack(
            [np.pad(f.weights, (0, len(places) - len(f.weights))) for f in fits], axis=1
        )
        return coef, shape, weights

    def _predictive(self, rows: Rows) -> Predictive:
        coef, shape, weights = (part[:, rows.codes] for part in self._padded)  # NEW is -1
        eta = np.einsum("knp,np->kn", coef, rows.x) + rows.offset
        return Predictive.of(
            self.model.family, weights, eta, np.moveaxis(shape, -1, 0), rows.trials
        )

    def _facts(self) -> Pairs:
        return [("Fallback components:", str(len(self._fallback.weights)))]

    def _tables(self, alpha: float) -> list[Table]:
        table = self.by_group
        parts = [
            (f"K = {k}", part) for k, part in table[~table["fallback"]].groupby("n_components")
        ]
        parts.append(("fallback", table[table["fallback"]]))
        rows = [
            [name, str(len(part)), str(part["nobs"].sum()), f"{part['llf'].sum():.2f}"]
            for name, part in parts
        ]
        return [
            Table(rows, ["", "clusters", "rows", "llf"], "Clusters by their number of components")
        ]

    def _notes(self) -> list[Note]:
        text = (
            f"{self._fits.count(None)} clusters have no sound fit of their own (too few rows, a "
            "constant response, separation or collapse). They, new clusters and marginal=True use "
            "the fallback: a global mixture of all the rows."
        )
        failed = sum(not fit.converged for fit in self._used)
        notes: list[Note] = [(text, None)]
        if failed:
            notes.append(
                (
                    f"The fit did not converge in {failed} clusters; see by_group.",
                    ConvergenceWarning,
                )
            )
        return notes
