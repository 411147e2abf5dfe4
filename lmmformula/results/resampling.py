"""The bootstrap, and the bootstrap likelihood ratio test."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._messages import check_alpha, check_choice, check_count, warn
from lmmformula.estimation.parallel import Runner, as_seed
from lmmformula.exceptions import ConvergenceWarning
from lmmformula.results.tables import Summary, Table, number


@dataclass(frozen=True, repr=False)
class BootstrapResults:
    """Refits on resampled data, with components numbered as in the original fit.

    Attributes
    ----------
    params : pandas.DataFrame
        One row for each refit that succeeded. Dirichlet parameters are NaN in a refit that ended
        at a limit of alpha.
    estimate : pandas.Series
        The original estimates.
    kind : str
    n_boot, n_failed, n_boundary : int
        Refits asked for; those that collapsed or did not converge; those at a limit of alpha.
    """

    params: pd.DataFrame
    estimate: pd.Series
    kind: str
    n_boot: int
    n_failed: int
    n_boundary: int

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each parameter over the refits."""
        return self.params.std()

    def cov_params(self) -> pd.DataFrame:
        """The covariance over the refits."""
        return self.params.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals at the level 1 - `alpha`."""
        check_alpha(alpha)
        return self.params.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimates with bootstrap standard errors and intervals."""
        values = np.column_stack([self.estimate, self.bse, self.conf_int(alpha)])
        rows = [
            [name, *map(number, row)] for name, row in zip(self.estimate.index, values, strict=True)
        ]
        headers = ["", "coef", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        notes = [f"{self.n_failed} of {self.n_boot} refits failed and are left out."]
        if self.n_boundary:
            notes.append(
                f"{self.n_boundary} ended at a limit of alpha, and give no Dirichlet parameters."
            )
        return Summary(
            [Table(rows, headers, f"Bootstrap ({self.kind}), percentile intervals")], notes
        )

    def __repr__(self) -> str:
        return f"<BootstrapResults: {self.n_boot} {self.kind} refits, {self.n_failed} failed>"


@dataclass(frozen=True, repr=False)
class ComponentsTest:
    """A bootstrap likelihood ratio test of K components against K + 1.

    Attributes
    ----------
    statistic, pvalue : float
    n_components : int
        K, the null hypothesis.
    draws : numpy.ndarray
        The statistic on each data set simulated under the null whose refit succeeded.
    n_boot, n_failed : int
    """

    statistic: float
    pvalue: float
    n_components: int
    draws: Any
    n_boot: int
    n_failed: int

    def __repr__(self) -> str:
        return (
            f"<K = {self.n_components} against {self.n_components + 1}: statistic "
            f"{self.statistic:.2f}, p-value {self.pvalue:.3g} from {self.n_boot} draws, "
            f"{self.n_failed} failed>"
        )


def _report_failures(n_failed: int, n_boot: int) -> None:
    if n_failed > 0.1 * n_boot:
        warn(
            f"{n_failed} of {n_boot} refits collapsed or did not converge, and are left out, so "
            "the rest may understate the uncertainty. Try fewer components.",
            ConvergenceWarning,
        )


def bootstrap(
    self: Any,
    n_boot: int = 200,
    kind: str = "cluster",
    *,
    rng: Any = 0,
    n_jobs: int | None = -1,
    progress: bool | str = "auto",
) -> BootstrapResults:
    """Refit at this K on resampled data, starting from these estimates.

    Parameters
    ----------
    n_boot : int
    kind : {"cluster", "parametric"}
        Resample whole clusters (rows, without groups), or simulate from the fit.
    rng, n_jobs, progress
        As in ``fit``.

    Returns
    -------
    BootstrapResults
    """
    check_choice("kind", kind, ("cluster", "parametric"))
    check_count("n_boot", n_boot, 2)
    with Runner(n_jobs, progress, "Bootstrap") as runner:
        draws = self.model._bootstrap(self._run, self._fit, kind, n_boot, as_seed(rng), runner)
    frame = pd.DataFrame(
        {at: d for at, d in enumerate(draws) if d is not None}, self.params.index, dtype=float
    ).T
    _report_failures(n_boot - len(frame), n_boot)
    n_boundary = int(frame.isna().any(axis=1).sum())
    return BootstrapResults(frame, self.params, kind, n_boot, n_boot - len(frame), n_boundary)


def test_components(
    self: Any,
    n_boot: int = 99,
    *,
    rng: Any = 0,
    n_jobs: int | None = -1,
    progress: bool | str = "auto",
) -> ComponentsTest:
    """Test this K against K + 1 by a parametric bootstrap of the likelihood ratio.

    Both models are searched for afresh on each simulated data set. The smallest possible
    p-value is 1 / (`n_boot` + 1).

    Returns
    -------
    ComponentsTest
    """
    check_count("n_boot", n_boot)
    with Runner(n_jobs, progress, "Testing") as runner:
        statistic, *draws = self.model._ratios(self._run, self._fit, n_boot, as_seed(rng), runner)
    kept = np.array([draw for draw in draws if not np.isnan(draw)])
    _report_failures(n_boot - len(kept), n_boot)
    pvalue = (1 + (kept >= statistic).sum()) / (1 + len(kept))
    return ComponentsTest(
        statistic, float(pvalue), self.n_components, kept, n_boot, n_boot - len(kept)
    )
