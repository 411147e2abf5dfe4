"""A mixture of regressions for each cluster on its own."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_choice, check_count, refuse_unknown
from lmmformula.base import Model
from lmmformula.design import rank
from lmmformula.design.build import Design
from lmmformula.estimation.information import covariance
from lmmformula.estimation.layout import Layout, Params
from lmmformula.estimation.parallel import Runner, as_seed
from lmmformula.estimation.problem import Problem
from lmmformula.estimation.search import Search
from lmmformula.estimation.standardise import Standardised
from lmmformula.exceptions import EstimationError
from lmmformula.results.local import LocalFit, LocalMixtureResults

_ROWS_A_PARAMETER = 3


@dataclass(frozen=True)
class _Fitter:
    family: Any
    candidates: list[int]
    criterion: str
    n_starts: int | None
    seed: int
    runner: Runner

    def __call__(self, design: Design, pooled: Array | None) -> LocalFit | None:
        """The best mixture for these rows, or None if they are too few or no fit is sound.

        A column that is constant or collinear in these rows keeps its `pooled` coefficient.
        """
        free, fixed = list(range(design.x.shape[1])), np.zeros(design.x.shape[1])
        while (
            pooled is not None
            and free
            and (j := rank.first_dependent(rank.basis(design.x[:, free]))) is not None
        ):
            fixed[free[j]] = pooled[free[j]]
            del free[j]
        offset = design.x @ fixed + (0.0 if design.offset is None else design.offset)
        design = replace(design, x=design.x[:, free], offset=offset)
        layout = Layout(1, ("",) * len(free), tuple(self.family.shape_names), (), ("",), True)
        room = len(design.response.y) / (1 if pooled is None else _ROWS_A_PARAMETER)
        candidates = [k for k in self.candidates if layout.with_components(k).size <= room]
        if not (free and candidates and np.ptp(design.response.y)):
            return None
        scaled = Standardised.of(design, self.family, "independent", layout)
        search = Search.of(scaled.problem, self.n_starts, 500, self.seed, self.runner)
        penalty, best, least = (
            np.log(len(design.response.y)) if self.criterion == "bic" else 2.0,
            None,
            np.inf,
        )
        fits = (
            search.run(candidates)
            if pooled is None
            else {k: search.run_plain(k) for k in candidates}
        )
        for k, fit in fits.items():
            size = layout.with_components(k).size
            if fit is None or (value := penalty * size - 2 * fit.llf) >= least:
                continue
            if pooled is None or not self._is_separated(scaled.problem, fit.params):
                params, coef = scaled.to_user(fit.params), np.tile(fixed, (k, 1))
                coef[:, free] = params.coef
                best, least = (
                    LocalFit.of(replace(params, coef=coef), fit.llf, size, fit.converged),
                    value,
                )
        return best

    def _is_separated(self, problem: Problem, params: Params) -> bool:
        discrete = self.family.discrete
        return discrete and covariance(problem, params, False, self.seed, self.runner).flat.size > 0


def _rows(design: Design, rows: Array) -> Design:
    """Just the arrays of these rows, without clusters."""
    offset = None if design.offset is None else design.offset[rows]
    arrays = (
        design.response[rows],
        design.x[rows],
        offset,
        None,
        None,
        np.ones((len(rows), 1)),
    )
    return Design(*arrays, pd.DataFrame(), np.empty(0, bool), pd.Index([]))


class LocalMixture(Model):
    """A separate mixture of regressions in each cluster, its K chosen by BIC.

    A cluster is fitted at each K for which it has three rows a parameter. One that is too small
    for any, and any new cluster, falls back on a `GlobalMixture` of all the rows.

    Parameters
    ----------
    endog, exog, groups, n_components, family, offset, exposure, missing
        As in `LatentMixture`.

    Examples
    --------
    >>> from lmmformula import LocalMixture, datasets
    >>> model = LocalMixture.from_formula(
    ...     "np.log(price) ~ np.log(sqft)", datasets.load_sacramento(), groups="zip",
    ...     n_components=[1, 2],
    ... )
    >>> int(model.fit().by_group["fallback"].sum())
    30
    """

    _kind, _results_class = "LocalMixture", LocalMixtureResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        *,
        n_components: Any = range(1, 9),
        family: Any = "gaussian",
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
        **unknown: Any,
    ) -> None:
        refuse_unknown(type(self), unknown)
        self._from_arrays(
            endog,
            exog,
            groups=groups,
            n_components=n_components,
            family=family,
            offset=offset,
            exposure=exposure,
            missing=missing,
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        groups: Any = None,
        n_components: Any = range(1, 9),
        family: Any = "gaussian",
        offset: Any = None,
        exposure: Any = None,
        subset: Any = None,
        missing: str = "drop",
        engine: str = "formulaic",
        eval_env: Any = 0,
        **unknown: Any,
    ) -> Self:
        """Make the model from a formula; see `LatentMixture.from_formula`."""
        refuse_unknown(cls.from_formula, unknown)
        return cls._from_formula(
            formula,
            data,
            groups=groups,
            n_components=n_components,
            family=family,
            offset=offset,
            exposure=exposure,
            subset=subset,
            missing=missing,
            engine=engine,
            eval_env=eval_env,
        )

    @property
    def param_names(self) -> list[str]:
        """The parameters that each component of each cluster has."""
        return [*self.exog_names, *self.family.shape_names, "weight"]

    def _check(self) -> None:
        self._refuse_single_rows("a cluster's own mixture")
        super()._check()

    def fit(
        self,
        *,
        criterion: str = "bic",
        n_starts: int | None = None,
        rng: Any = 0,
        n_jobs: int | None = -1,
        progress: bool | str = "auto",
        **unknown: Any,
    ) -> LocalMixtureResults:
        """Fit every cluster, and the fallback. `criterion` is ``"bic"`` or ``"aic"``.

        `n_starts` is the number of random starts for each cluster and K, by default 8. The other
        options are those of `LatentMixture.fit`.
        """
        refuse_unknown(self.fit, unknown)
        check_choice("criterion", criterion, ("bic", "aic"))
        design, n_starts = self._require_data("fit"), n_starts and check_count("n_starts", n_starts)
        assert design.codes is not None and self._sizes is not None
        members = np.split(np.argsort(design.codes, kind="stable"), np.cumsum(self._sizes)[:-1])
        everyone = _rows(design, np.arange(self._nobs))
        with Runner(n_jobs, progress) as runner:
            fitter = _Fitter(
                self.family, self._candidates, criterion, n_starts, as_seed(rng), runner
            )
            fallback = replace(fitter, n_starts=None)(everyone, None)
            if fallback is None:
                raise EstimationError(
                    f"No mixture of n_components={self._candidates} fits even all the rows "
                    "together."
                )
            pooled = fallback.weights @ fallback.coef
            tasks = [(_rows(design, rows), pooled) for rows in members]
            fits = runner.map(replace(fitter, runner=runner.serial()), tasks, light=True)
        self._latest = LocalMixtureResults._of(self._but(), fits, fallback)
        return self._latest._warn()
