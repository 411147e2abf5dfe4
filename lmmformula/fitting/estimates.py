"""What each model's fit leaves behind, on the user's scale and in the user's order."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._typing import CovType, Criterion, Method
from lmmformula.estimation import criteria
from lmmformula.inference.covariance import Covariance
from lmmformula.mixing import Mixing

COLLAPSED = "every start collapsed onto a few rows or onto tied values"


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The arguments of a mixture's ``fit`` that its refits use again."""

    method: Method
    criterion: Criterion
    cov_type: CovType
    n_starts: int | None
    maxiter: int
    seed: int


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """A mixture's fit at one K."""

    vector: Array
    mixing: Mixing  # not the model's own where the maximum lies at a limit of alpha
    llf: float
    llf_mcse: float
    converged: bool
    starts: dict[str, list[Any]]
    history: dict[str, list[Any]]
    shares: Array  # of the rows, by component
    log_alpha: Array | None  # components x groups
    posterior_pi: Array | None  # components x groups
    resp: Array | None  # components x rows; None once the data are removed
    covariance: Covariance | None = None  # None until it is needed


@dataclass(frozen=True, kw_only=True)
class MixtureEstimates:
    """One call of a mixture's ``fit``."""

    options: FitOptions
    candidates: Mapping[int, Candidate]
    skipped: Mapping[int, str]  # K -> the reason
    cv: Mapping[int, float]
    remarks: tuple[str, ...]  # on the response, such as top-coding
    applied: bool = False  # the parameters come from other data

    def selection(self, nobs: int) -> pd.DataFrame:
        rows = [
            {
                "llf": fit.llf,
                "llf_mcse": fit.llf_mcse,
                "n_params": len(fit.vector),
                "aic": criteria.aic(fit.llf, len(fit.vector), nobs),
                "bic": criteria.bic(fit.llf, len(fit.vector), nobs),
                "converged": fit.converged,
            }
            for fit in self.candidates.values()
        ]
        table = pd.DataFrame(rows, pd.Index(list(self.candidates), name="K"))
        return table.assign(cv=pd.Series(self.cv)) if self.cv else table

    def chosen(self, nobs: int) -> int:
        """The K that the criterion prefers."""
        values = self.selection(nobs)[self.options.criterion]
        return int((-values.fillna(-np.inf) if self.cv else values).idxmin())


@dataclass(frozen=True, kw_only=True)
class ClusterMixture:
    """One cluster's own mixture."""

    coef: Array  # components x terms
    shape: Array  # components x shape parameters
    pi: Array
    llf: float
    n_params: int
    converged: bool


@dataclass(frozen=True, kw_only=True)
class LocalEstimates:
    own: tuple[ClusterMixture | None, ...]  # by cluster; None where it uses the fallback
    fallback: ClusterMixture
    llfs: Array  # by cluster

    @property
    def used(self) -> list[ClusterMixture]:
        return [mixture or self.fallback for mixture in self.own]


@dataclass(frozen=True, kw_only=True)
class InterceptEstimates:
    vector: Array  # coefficients, sigma, sigma_group
    covariance: Covariance
    llf: float
    converged: bool
    effects: Array  # the posterior mean of each cluster's intercept
    variances: Array  # and its posterior variance


Estimates: TypeAlias = MixtureEstimates | LocalEstimates | InterceptEstimates
