"""The fit of a mixture to each cluster on its own."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._runner import Runner
from lmmformula.design import rank
from lmmformula.design.build import Design
from lmmformula.estimation.maxima import Estimator
from lmmformula.estimation.solution import Solution
from lmmformula.exceptions import EstimationError
from lmmformula.inference.covariance import covariance
from lmmformula.likelihood.components.spec import ComponentSpec, batches
from lmmformula.likelihood.mixing import Independent
from lmmformula.likelihood.mixing.base import log_mixture_density, prior_pi
from lmmformula.likelihood.names import Columns
from lmmformula.likelihood.pooled import pooled as pooled_fit
from lmmformula.likelihood.problem import Problem
from lmmformula.likelihood.random_effects import RandomEffects
from lmmformula.likelihood.standardise import Standardised
from lmmformula.records import criteria
from lmmformula.records.estimates import ClusterMixture, LocalEstimates
from lmmformula.records.specification import Specification

_ROWS_A_PARAMETER = 3  # a cluster needs so many to be fitted at some K
_MAXITER = 500  # of the finish; half a mixture's default, since there are many small fits


def fit_local(
    spec: Specification,
    *,
    criterion: Literal["bic", "aic"],
    n_starts: int | None,
    seed: int,
    runner: Runner,
) -> LocalEstimates:
    """Fit a separate mixture to each cluster, with its K chosen by `criterion`.

    A mixture of all the rows is fitted first, as the fallback for clusters that have no sound fit.
    Returns the clusters' mixtures, the fallback, and each cluster's log-likelihood.
    """
    design = spec.require_data("fit")
    assert design.codes is not None and spec.sizes is not None
    fitter = _Fitter(
        kinds=spec.components,
        candidates=tuple(map(spec.counted, spec.candidates)),
        criterion=criterion,
        n_starts=n_starts,
        seed=seed,
        runner=runner,
    )
    rows = np.repeat(
        np.arange(spec.n_rows), 1 if design.weights is None else design.weights.astype(int)
    )
    fallback = replace(fitter, n_starts=None)(_rows(design, rows), None)
    if fallback is None:
        raise EstimationError(
            f"No mixture of n_components={list(fitter.candidates)} fits even all the rows together."
        )
    members = np.split(
        rows[np.argsort(design.codes[rows], kind="stable")], np.cumsum(spec.sizes)[:-1]
    )
    parts = [_rows(design, member) for member in members]
    pi = fallback.pi[spec.n_masses :]
    coef = fallback.coef[spec.n_masses :]
    pooled = pi @ coef / (1 - fallback.pi[: spec.n_masses].sum())
    tasks = [(part, pooled) for part in parts]
    own = runner.map(replace(fitter, runner=runner.serial()), tasks, light=True)
    llfs = [
        mixture.llf if mixture else _loglike(spec, fallback, part)
        for mixture, part in zip(own, parts, strict=True)
    ]
    return LocalEstimates(own=tuple(own), fallback=fallback, llfs=np.array(llfs))


def _loglike(spec: Specification, mixture: ClusterMixture, part: Design) -> float:
    """Return the total log-likelihood of the rows in `part` under the fitted `mixture`."""
    eta = mixture.coef @ part.x.T + (0.0 if part.offset is None else part.offset)
    logh = [
        kind.distribution.logpdf(part.response, eta[own], tuple(mixture.shape[own].T[:, :, None]))
        for kind, own in batches(spec.components, len(eta))
    ]
    return float(log_mixture_density(mixture.pi[:, None], np.concatenate(logh)).sum())


def _rows(design: Design, rows: Array) -> Design:
    """Return a design with only these `rows` of the arrays, and no clusters or labels."""
    return Design(
        response=design.response[rows],
        x=design.x[rows],
        z=design.z[rows],
        offset=None if design.offset is None else design.offset[rows],
        codes=None,
        labels=None,
        w=np.ones((len(rows), 1)),
        table=pd.DataFrame(),
        keep=np.empty(0, bool),
        full_index=pd.Index([]),
    )


def _unnamed(width: int) -> Columns:
    """Return `width` columns with empty names, for a fit whose names nobody sees."""
    return Columns(names=("",) * width, terms=("",) * width)


def _free_columns(x: Array) -> list[int]:
    """Return the positions of the columns of `x` that are independent of those before them."""
    free = list(range(x.shape[1]))
    while free and (j := rank.first_dependent(rank.basis(x[:, free]))) is not None:
        del free[j]
    return free


@dataclass(frozen=True, kw_only=True)
class _Fitter:
    """The options with which a finite mixture is fitted, and its K chosen, on one set of rows."""

    kinds: tuple[ComponentSpec, ...]  # any point mass, and then the regression
    candidates: tuple[int, ...]  # numbers of regressions
    criterion: str
    n_starts: int | None
    seed: int
    runner: Runner

    def __call__(self, design: Design, pooled: Array | None) -> ClusterMixture | None:
        """Return the mixture that the criterion prefers for the rows of `design`.

        It is None if the rows are too few, or no fit is sound. `pooled` holds the coefficients of
        all the data, which a column keeps if it is constant or collinear in these rows. It is None
        for the fit to all the data itself.
        """
        *masses, kind = self.kinds
        n_rows, width = design.x.shape
        usable = ~kind.distribution.barred(design.response)
        if not (usable.any() and np.ptp(design.response.y[usable])):
            return None
        free = list(range(width)) if pooled is None else _free_columns(design.x[usable])
        fixed = np.zeros(width) if pooled is None else pooled.copy()
        fixed[free] = 0.0
        room = usable.sum() / (1 if pooled is None else _ROWS_A_PARAMETER)
        shapes = len(kind.own.shapes)
        shared = shapes * kind.common_shape
        each = len(free) + shapes - shared + 1  # a regression's parameters, with its weight
        once = shared + len(masses) - 1  # the weights add up to 1
        sizes = {k: k * each + once for k in self.candidates if k * each + once <= room}
        if not (free and sizes):
            return None
        offset = design.x @ fixed + (0.0 if design.offset is None else design.offset)
        reduced = replace(design, x=design.x[:, free], offset=offset)
        kind = replace(kind, columns=_unnamed(len(free)), positions=tuple(range(len(free))))
        # A cluster's maximum may give the mass no weight, which only a fit without it reaches.
        models = [[kind]] if usable.all() else []
        if masses and not masses[0].distribution.barred(design.response).all():
            models.append([*masses, kind])
        fits = [
            fit for kinds in models for fit in self._fits(reduced, kinds, sizes, pooled is None)
        ]
        criterion = criteria.BY_NAME[self.criterion]
        fits.sort(key=lambda fit: criterion(fit[2].llf, sizes[fit[0]], n_rows))
        for k, scaled, found in fits:
            if pooled is None or not self._is_separated(scaled.problem, found):
                params = scaled.to_user(found.params)
                coef = np.tile(fixed, (len(masses) + k, 1))
                coef[-k:, free] = params.coef[-k:]
                return ClusterMixture(
                    coef=coef,
                    shape=np.vstack([np.ones((len(masses), shapes)), params.shape[-k:]]),
                    pi=np.pad(prior_pi(params.gamma)[:, 0], (len(coef) - len(params.coef), 0)),
                    llf=found.llf,
                    n_params=sizes[k],
                    converged=found.converged,
                )
        return None

    def _fits(
        self, design: Design, kinds: list[ComponentSpec], counts: Iterable[int], in_full: bool
    ) -> list[tuple[int, Standardised, Solution]]:
        """Fit a mixture of these `kinds` with each number of regressions in `counts`.

        The search is the full one if `in_full`, and otherwise a few random starts. Returns the
        number of regressions, the standardised problem and the solution, for each fit that did not
        collapse.
        """
        scaled = Standardised.of(
            design,
            kinds,
            Independent(),
            common_columns=Columns(),
            mixing_columns=_unnamed(1),
            effects=RandomEffects(),
        )
        estimator = Estimator(
            problem=scaled.problem,
            pooled=pooled_fit(scaled.problem),
            n_starts=self.n_starts,
            maxiter=_MAXITER,
            seed=self.seed,
            runner=self.runner,
        )
        n_masses = len(kinds) - 1
        wanted = [k + n_masses for k in counts]
        if in_full:
            fits = estimator.run(wanted, criteria.cost_of_parameter(self.criterion, len(design.x)))
        else:
            fits = {k: estimator.run_plain(k) for k in wanted}
        return [(k - n_masses, scaled, fit) for k, fit in sorted(fits.items()) if fit]

    def _is_separated(self, problem: Problem, fit: Solution) -> bool:
        """Return whether the likelihood is flat in some direction at `fit`, as under separation.

        Only a discrete or censored response is tested.
        """
        if not (self.kinds[-1].distribution.family.discrete or problem.components.response.parts):
            return False
        found = covariance(problem, fit.params, sandwich=None, seed=self.seed, runner=self.runner)
        return found.flat.size > 0
