"""Fitting and evaluating a mixture of regressions: shared by LatentMixture and GlobalMixture."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_choice, check_count, refuse_unknown, some
from lmmformula.base import Model
from lmmformula.design import limits
from lmmformula.design.build import Design
from lmmformula.estimation import information, resample
from lmmformula.estimation.classic import Classic, MCEMOptions
from lmmformula.estimation.information import Covariance
from lmmformula.estimation.layout import Layout, Params
from lmmformula.estimation.parallel import Runner, as_seed, numerics, stream
from lmmformula.estimation.problem import Problem
from lmmformula.estimation.search import Search, far_out
from lmmformula.estimation.solution import Solution
from lmmformula.estimation.standardise import Standardised
from lmmformula.exceptions import EstimationError
from lmmformula.posterior.importance import prior_loglike
from lmmformula.posterior.limits import posterior_weights
from lmmformula.posterior.plan import Mixing
from lmmformula.results import notes
from lmmformula.results.fit import COLLAPSED, TOO_LARGE, Fit, Run
from lmmformula.results.mixture import selection_frame


class Mixture(Model):
    _cache: Standardised | None = None

    @property
    def _mixing(self) -> Mixing:
        raise NotImplementedError

    def _layout(self, n_components: int) -> Layout:
        own, common, weights = (tuple(self._recipe.names[b]) for b in ("own", "common", "mixing"))
        shapes = tuple(self.family.shape_names)
        return Layout(n_components, own, shapes, common, weights, self._mixing != "dirichlet")

    @property
    def _scaled(self) -> Standardised:
        if self._cache is None:
            with numerics():
                design = self._require_data("This")
                self._cache = Standardised.of(design, self.family, self._mixing, self._layout(1))
        return self._cache

    def _on(self, design: Design) -> Self:
        other = self._but(_cache=None)
        other._attach(design)
        return other

    def _check(self) -> None:
        super()._check()
        if (
            not self._recipe.names["own"]
            and not self.family.shape_names
            and self._candidates != [1]
        ):
            raise ValueError(
                "common: every term is shared, so components could not differ. Leave one out."
            )
        if all(self._unfit(k) for k in self._candidates):
            k = self._candidates[0]
            clusters = "" if self._labels is None else f" in {len(self._labels)} clusters"
            raise ValueError(
                f"n_components={k} is {self._unfit(k)}: it has {self._layout(k).size} parameters "
                f"for {self._nobs} rows{clusters}. Use fewer components or terms."
            )

    def _unfit(self, k: int) -> str | None:
        """Why K components cannot be fitted, if they cannot."""
        layout = self._layout(k)
        if layout.size > limits.MAX_PARAMS:
            return f"past the limit of {limits.MAX_PARAMS} parameters"
        too_few_clusters = (
            self._mixing == "grouped" and self._labels is not None and k > len(self._labels)
        )
        return TOO_LARGE if layout.size >= self._nobs or too_few_clusters else None

    @property
    def n_components(self) -> int | list[int]:
        """K, or the candidates for it."""
        return self._candidates[0] if len(self._candidates) == 1 else list(self._candidates)

    def _one_layout(self) -> Layout:
        if len(self._candidates) > 1:
            raise ValueError(
                "This needs one number of components. Pass n_components=K, or use results.model."
            )
        return self._layout(self._candidates[0])

    @property
    def param_names(self) -> list[str]:
        """The names of the parameters, in order. It needs a single `n_components`."""
        return self._one_layout().names

    @property
    def posterior_pi(self) -> pd.DataFrame:
        """The posterior weights of the latest fit; the default fit is run if there is none."""
        return self._fitted().posterior_pi

    def _read(self, values: Any, argument: str = "params") -> Params:
        """A user's vector, checked. Labelled values are matched by name."""
        layout = self._one_layout()
        if isinstance(values, Mapping) or (
            isinstance(values, pd.Series) and values.index.inferred_type == "string"
        ):
            if wrong := set(values.keys()) ^ set(layout.names):
                raise ValueError(
                    f"{argument} differs from model.param_names in {some(sorted(wrong))}."
                )
            values = [values[name] for name in layout.names]
        vector = np.array(values, dtype=float)
        if vector.shape != (layout.size,) or not np.isfinite(vector).all():
            raise ValueError(
                f"{argument} must hold {layout.size} finite numbers, in the order of "
                "model.param_names."
            )
        if bad := [layout.names[j] for j in layout.positions.shape.ravel() if vector[j] <= 0]:
            raise ValueError(f"{argument}: {some(bad)} must be positive.")
        return layout.unpack(vector)

    def loglike(
        self,
        params: Any,
        method: str = "auto",
        draws: int = 1000,
        *,
        rng: Any = 0,
        return_mcse: bool = False,
    ) -> Any:
        """The marginal log-likelihood. It needs a single `n_components`.

        Parameters
        ----------
        params : array_like, Series or mapping
            In the order of `param_names`, or labelled.
        method : {"auto", "prior"}
            ``"auto"`` is exact where that is cheap. ``"prior"`` is the paper's estimate, which
            averages over `draws` draws from the prior and is biased downward.
        draws : int
        rng : int, numpy.random.Generator or None
        return_mcse : bool
            Return the Monte Carlo standard error too: 0 if exact, NaN for ``"prior"``.
        """
        check_choice(
            "method", method, ("auto", "prior") if self._mixing == "dirichlet" else ("auto",)
        )
        problem, generator = self._scaled.problem, stream(as_seed(rng), "measure")
        with numerics():
            inner = self._scaled.from_user(self._read(params))
            if method == "prior":
                where = (problem.logh(inner), problem.log_alpha(inner), problem.clusters)
                value = (
                    prior_loglike(*where, check_count("draws", draws), generator).sum()
                    + problem.constant
                )
                return (float(value), np.nan) if return_mcse else float(value)
            posterior, mcse = problem.measure(inner, generator)
        return (problem.loglike(posterior), mcse) if return_mcse else problem.loglike(posterior)

    def score(self, params: Any, *, rng: Any = 0) -> Array:
        """The gradient of `loglike`, by Fisher's identity."""
        scaled, user = self._scaled, self._read(params)
        with numerics():
            inner = scaled.from_user(user)
            posterior = scaled.problem.measure(inner, stream(as_seed(rng), "measure"))[0]
            return scaled.problem.score(inner, posterior) @ scaled.jacobian(user)

    def hessian(self, params: Any, *, rng: Any = 0) -> Array:
        """The second derivatives of `loglike`, by differences of the score."""
        scaled, user = self._scaled, self._read(params)
        with Runner() as runner:
            inner = scaled.from_user(user)
            matrix, posterior, _ = information.observed_information(
                scaled.problem, inner, as_seed(rng), runner
            )
            score, jacobian = scaled.problem.score(inner, posterior), scaled.jacobian(user)
        hessian, at = -jacobian.T @ matrix @ jacobian, self._one_layout().positions.shape
        hessian[at, at] -= score[at] / user.shape**2  # shapes are estimated as logs
        return hessian

    def fit(
        self,
        method: str = "mcem",
        *,
        criterion: str = "bic",
        n_starts: int | None = None,
        start_params: Any = None,
        maxiter: int = 1000,
        rng: Any = 0,
        cov_type: str = "nonrobust",
        n_jobs: int | None = -1,
        progress: bool | str = "auto",
        options: MCEMOptions | None = None,
        **unknown: Any,
    ) -> Any:
        """Fit every candidate number of components, and return the best.

        Parameters
        ----------
        method : {"mcem", "mcem-classic"}
            ``"mcem"`` runs EM from many starts and finishes at the maximum. ``"mcem-classic"``,
            for `LatentMixture`, is the paper's Algorithm 1, which can stop well short of it.
        criterion : {"bic", "aic", "cv"}
            How K is chosen. ``"cv"`` is the mean held-out log score over five folds of the rows.
        n_starts : int, optional
            Starts for each K. By default about 2 K + 11, and more while they keep helping.
        start_params : array_like, Series or mapping, optional
            The only start, for a single `n_components`.
        maxiter : int
            The most iterations of the finish, or of Algorithm 1.
        rng : int, numpy.random.Generator or None
            The same seed gives the same numbers, whatever `n_jobs` is. None is fresh entropy.
        cov_type : {"nonrobust", "cluster"}
            The inverse observed information, or the sandwich over clusters.
        n_jobs : int or None
            Workers; -1 is all cores, and None leaves it to ``joblib.parallel_config``.
        progress : "auto" or bool
            ``"auto"`` shows a bar in a terminal or notebook after about a second.
        options : MCEMOptions, optional
            For ``"mcem-classic"``.

        Returns
        -------
        LatentMixtureResults or GlobalMixtureResults
        """
        refuse_unknown(self.fit, unknown)
        check_choice(
            "method", method, ("mcem", "mcem-classic" if self._mixing == "dirichlet" else "em")
        )
        check_choice("criterion", criterion, ("bic", "aic", "cv"))
        check_choice("cov_type", cov_type, ("nonrobust", "cluster"))
        if options is not None and not (
            isinstance(options, MCEMOptions) and method == "mcem-classic"
        ):
            raise ValueError("options must be an MCEMOptions, and goes with method='mcem-classic'.")
        n_starts = None if n_starts is None else check_count("n_starts", n_starts)
        design, name = self._require_data("fit"), method if self._mixing == "dirichlet" else "em"
        remarks = [] if self.family.discrete else notes.on_ties(design.response.y, self.endog_names)
        skipped = {k: why for k in self._candidates if (why := self._unfit(k))}
        settings = (
            name,
            criterion,
            cov_type,
            n_starts,
            check_count("maxiter", maxiter, 0),
            as_seed(rng),
        )
        run = Run(*settings, fits={}, skipped=skipped, cv={}, remarks=remarks)
        with Runner(n_jobs, progress) as runner:
            self._fit_candidates(run, start_params, options, runner)
            table = selection_frame(run, self._nobs)
            k = int((-table["cv"].fillna(-np.inf) if run.cv else table[criterion]).idxmin())
            run.fits[k].covariance = self._but(_candidates=[k])._covariance(
                run, run.fits[k], runner
            )
        self._latest = self._results_class(self, run, k)
        return self._latest._warn()

    def _search(self, run: Run, seed: int, runner: Runner) -> Search:
        if run.applied:
            raise ValueError(
                "These results come from apply(). Resample the original results instead."
            )
        return Search.of(self._scaled.problem, run.n_starts, run.maxiter, seed, runner)

    def _fit_candidates(
        self, run: Run, start_params: Any, options: MCEMOptions | None, runner: Runner
    ) -> None:
        search = replace(self._search(run, run.seed, runner), thorough=len(self._candidates) == 1)
        engine: Search | Classic = search
        if run.method == "mcem-classic":
            engine = Classic(search, options or MCEMOptions(), partial(_paper_theta, self._scaled))
        if start_params is None:
            solutions = engine.run([k for k in self._candidates if k not in run.skipped])
        else:
            start = self._scaled.from_user(self._read(start_params, "start_params"))
            solutions = {start.n_components: engine.run_from(start)}
        for k, solution in sorted(solutions.items()):
            if solution is None:
                run.skipped[k] = COLLAPSED
            else:
                run.fits[k] = self._as_fit(solution)
        if not run.fits:
            raise EstimationError(
                f"At n_components={self.n_components}, {COLLAPSED}. Look for outliers, heaping or "
                "an "
                f"exact fit in {self.endog_names!r}, or try fewer components."
                + "".join(f" {remark}" for remark in run.remarks)
            )
        if run.criterion == "cv":
            task = partial(
                resample.held_out, replace(search, runner=runner.serial()), list(run.fits)
            )
            folds = runner.map(task, zip(range(resample.FOLDS)), search.problem.is_light)
            run.cv = {
                k: float(np.concatenate([fold[k] for fold in folds]).mean()) for k in run.fits
            }

    def _as_vector(self, solution: Solution) -> Array:
        params, problem = solution.params, self._scaled.problem
        if solution.mixing != self._mixing:
            params = far_out(problem, params, solution.mixing)
        return self._layout(params.n_components).pack(self._scaled.to_user(params))

    def _as_fit(self, solution: Solution) -> Fit:
        scaled, design, vector = self._scaled, self._require_data("fit"), self._as_vector(solution)
        resp, log_alpha, posterior = scaled.user_rows(solution.resp), None, None
        if design.codes is not None:
            log_alpha = self._layout(len(resp)).unpack(vector).gamma @ design.w.T
            counts = scaled.user_clusters(scaled.problem.clusters.sum(solution.resp))
            posterior = posterior_weights(self._mixing, log_alpha, counts)
        return Fit(
            vector,
            solution.mixing,
            solution.llf,
            solution.llf_mcse,
            solution.converged,
            solution.starts,
            solution.history,
            resp.mean(axis=1),
            log_alpha,
            posterior,
            resp,
        )

    # What results ask of their model.

    def _inner(self, fit: Fit) -> tuple[Problem, Params]:
        """The problem that `fit` maximises, perhaps a limit of this one, and its parameters."""
        params = self._scaled.from_user(self._one_layout().unpack(fit.vector))
        return self._scaled.problem.with_mixing(fit.mixing), params

    def _covariance(self, run: Run, fit: Fit, runner: Runner) -> Covariance:
        problem, params = self._inner(fit)
        sandwich = run.cov_type == "cluster"
        if sandwich and self._labels is None:
            problem = problem.by_row()
        inner = information.covariance(problem, params, sandwich, run.seed, runner)
        return self._scaled.covariance(inner, self._one_layout().unpack(fit.vector), fit.mixing)

    def _evaluate(self, fit: Fit, seed: int) -> Fit:
        """The parameters of `fit` on this model's data."""
        problem, params = self._inner(fit)
        posterior, mcse = problem.measure(params, stream(seed, "measure"))
        found = (
            problem.loglike(posterior),
            mcse,
            posterior.resp,
            fit.converged,
            fit.starts,
            fit.history,
        )
        return replace(
            self._as_fit(Solution(params, self._mixing, *found)),
            vector=fit.vector,
            mixing=fit.mixing,
        )

    def _draw(self, fit: Fit, rng: np.random.Generator) -> Array:
        return (
            self._scaled.user_rows(resample.draw_response(*self._inner(fit), rng))
            + self._scaled.centre
        )

    def _bootstrap(
        self, run: Run, fit: Fit, kind: str, n_boot: int, seed: int, runner: Runner
    ) -> list[Array | None]:
        self._require_data("bootstrap")
        search = self._search(run, seed, runner.serial())
        if self._labels is None and kind == "cluster":
            search = replace(search, problem=search.problem.by_row())
        task, draws = (
            partial(resample.bootstrap_draw, search, *self._inner(fit), kind),
            list[Array | None](),
        )
        for solution in runner.map(task, zip(range(n_boot)), self._scaled.problem.is_light):
            draws.append(vector := None if solution is None else self._as_vector(solution))
            if vector is not None and solution.mixing != self._mixing:
                vector[self._one_layout().n_regression :] = np.nan
        return draws

    def _ratios(self, run: Run, fit: Fit, n_boot: int, seed: int, runner: Runner) -> list[float]:
        """The likelihood ratio statistic on the data, then on each draw under the null."""
        self._require_data("test_components")
        k = self._candidates[0]
        if why := self._unfit(k + 1):
            raise ValueError(
                f"test_components needs a fit with {k + 1} components, which is {why}."
            )
        observed = resample.ratio_statistic(self._search(run, run.seed, runner), k)
        task = partial(
            resample.ratio_draw, self._search(run, seed, runner.serial()), *self._inner(fit)
        )
        return [observed, *runner.map(task, zip(range(n_boot)), self._scaled.problem.is_light)]


def _paper_theta(scaled: Standardised, params: Params) -> Array:
    """The paper's theta: coefficients, variances, and alpha itself where it has no covariates."""
    user, layout = scaled.to_user(params), scaled.problem.layout(params.n_components)
    powers = [2 if name == "sigma" else 1 for name in layout.shapes]
    gamma = np.exp(user.gamma) if len(scaled.problem.w.T) == 1 else user.gamma
    return layout.pack(replace(user, shape=user.shape**powers, gamma=gamma))
