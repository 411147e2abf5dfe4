"""The plain records behind a mixture's results. Their fields are part of the saved format."""

from dataclasses import dataclass
from typing import Any

from lmmformula._arrays import Array
from lmmformula.estimation.information import Covariance
from lmmformula.posterior.plan import Mixing


@dataclass
class Fit:
    """The fit at one K, on the user's scale and in the user's order."""

    vector: Array
    mixing: Mixing
    llf: float
    llf_mcse: float
    converged: bool
    starts: dict[str, list[Any]]
    history: dict[str, list[Any]]
    shares: Array  # of the rows, by component
    log_alpha: Array | None  # components x groups
    posterior: Array | None  # components x groups
    resp: Array | None  # components x rows; None after remove_data
    covariance: Covariance | None = None  # made when first needed

    def record(self) -> dict[str, Any]:
        return vars(self) | {"covariance": self.covariance and vars(self.covariance)}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Fit":
        return cls(**record | {"covariance": Covariance.from_record(record["covariance"])})


@dataclass
class Run:
    """One call of fit: its settings, and the fit at each K."""

    method: str
    criterion: str
    cov_type: str
    n_starts: int | None
    maxiter: int
    seed: int
    fits: dict[int, Fit]
    skipped: dict[int, str]  # K -> the reason
    cv: dict[int, float]
    remarks: list[str]  # on the response, such as top-coding
    applied: bool = False  # the parameters come from other data

    def record(self) -> dict[str, Any]:
        return vars(self) | {"fits": {k: fit.record() for k, fit in self.fits.items()}}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Run":
        fits: Any = {k: Fit.from_record(fit) for k, fit in record["fits"].items()}
        return cls(**record | {"fits": fits})


COLLAPSED = "every start collapsed onto a few rows or onto tied values"
TOO_LARGE = "too large for the data"
