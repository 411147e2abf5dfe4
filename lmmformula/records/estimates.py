"""What each model's fit leaves behind, on the user's scale and in the user's order."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._typing import Criterion, Method, Prior
from lmmformula.likelihood.mixing import Mixing
from lmmformula.likelihood.random_effects.posteriors import EffectsPosterior
from lmmformula.likelihood.related.fitted import SharedFit
from lmmformula.records import criteria
from lmmformula.records.covariance import Covariance
from lmmformula.records.error_clusters import Errors
from lmmformula.records.evidence import Evidence
from lmmformula.records.specification import Specification

COLLAPSED = "every start collapsed onto a few rows or onto tied values"


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The arguments of a mixture's ``fit`` that its refits use again."""

    method: Method
    criterion: Criterion
    errors: Errors
    n_starts: int | None
    maxiter: int
    seed: int
    prior: Prior | None = None


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """A mixture's fit at one K."""

    vector: Array
    mixing: Mixing  # not the model's own where the maximum lies at a limit of alpha
    llf: float
    llf_mcse: float
    converged: bool
    evidence: Evidence
    uncertainty: float  # the entropy of the labels, summed over the units that have one
    shares: Array  # of the rows, by component
    log_alpha: Array | None  # components x groups
    posterior_pi: Array | None  # components x groups
    resp: Array | None  # components x rows; None once the data are removed
    effects: EffectsPosterior | None = None
    shared: SharedFit | None = None  # if the groups are related
    group_shares: Array | None = None  # by component, where each group has one label
    covariance: Covariance | None = None  # None until it is needed

    def entropy(self, n_units: int) -> float:
        most = n_units * np.log(len(self.shares))
        return float(1 - self.uncertainty / most) if most else 1.0


@dataclass(frozen=True, kw_only=True)
class MixtureEstimates:
    """One call of a mixture's ``fit``. A `RandomIntercept` is a mixture of one component."""

    options: FitOptions
    candidates: Mapping[int, Candidate]
    skipped: Mapping[int, str]  # K -> the reason
    cv: Mapping[int, float]
    remarks: tuple[str, ...] = ()  # on the response, such as top-coding
    applied: bool = False  # the parameters come from other data
    advice: tuple[str, ...] = ()  # on the chosen fit and its bounds; shown, but no warning

    def selection(self, spec: Specification) -> pd.DataFrame:
        """By K, a point mass included."""
        rows, asked = list[dict[str, object]](), str(self.options.criterion)
        shown = ["aic", "bic", *[asked] * (asked in criteria.BY_NAME)]
        for k, fit in self.candidates.items():
            llf, size = spec.effective(fit.llf), len(fit.vector) + spec.n_powers
            rows.append(
                {
                    "llf": fit.llf,
                    "llf_mcse": fit.llf_mcse,
                    "n_params": size,
                    **{name: spec.criterion(name, fit.llf, size) for name in shown},
                    "converged": fit.converged,
                    **({"cv": self.cv.get(k, np.nan)} if self.cv else {}),
                    "icl": criteria.icl(llf, size, spec.nobs, fit.uncertainty / spec.design_effect),
                    "effort": "brief" if fit.evidence.brief else "full",
                }
            )
        return pd.DataFrame(rows, pd.Index(list(self.candidates), name="K"))

    def badness(self, spec: Specification) -> pd.Series:
        """The criterion by K, with the sign that makes lower better."""
        values = self.selection(spec)[self.options.criterion]
        return -values.fillna(-np.inf) if self.cv else values

    def chosen(self, spec: Specification) -> int:
        return int(self.badness(spec).idxmin())

    def up_to(self, last: int) -> "MixtureEstimates":
        return replace(
            self,
            candidates={k: fit for k, fit in self.candidates.items() if k <= last},
            skipped={k: why for k, why in self.skipped.items() if k <= last},
            cv={k: score for k, score in self.cv.items() if k <= last},
        )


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


Estimates: TypeAlias = MixtureEstimates | LocalEstimates
