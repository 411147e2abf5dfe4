"""Everything that a mixture's results ask for that needs the rows of the fit again."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from lmmformula._arrays import Array
from lmmformula._numerics import numerics
from lmmformula._random import stream
from lmmformula._runner import Runner
from lmmformula._typing import BootstrapKind
from lmmformula.design import limits, weights
from lmmformula.estimation import candidates, resampling
from lmmformula.estimation.maxima import Estimator
from lmmformula.estimation.solution import Solution, solution_at
from lmmformula.inference.bch import Correction, FirstStep
from lmmformula.likelihood.components.coarsening import as_observed
from lmmformula.likelihood.mixing.plan import CLIMBING
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem
from lmmformula.likelihood.surface import surface_at
from lmmformula.records.covariance import Covariance
from lmmformula.records.error_clusters import Errors
from lmmformula.records.estimates import Candidate, MixtureEstimates
from lmmformula.records.specification import Specification

_STEP = 1e-5  # of a standard error


@dataclass(frozen=True, kw_only=True)
class Refits:
    """Computes whatever a fit's results need its rows for, such as errors and resampling.

    Each method takes the number of components first. The results at every K of one fit share one of
    these.
    """

    spec: Specification
    estimates: MixtureEstimates
    _covariances: dict[int, Covariance] = field(default_factory=dict, init=False)
    _first_steps: dict[int, FirstStep] = field(default_factory=dict, init=False)

    def covariance(self, k: int) -> Covariance:
        """Return the covariance of the estimates at `k` components.

        It is made on first use, except for the K that the fit chose.
        """
        candidate = self.estimates.candidates[k]
        options = self.estimates.options
        if candidate.covariance is None and k not in self._covariances:
            with Runner() as runner:
                self._covariances[k] = candidates.covariance(self.spec, options, candidate, runner)
        return candidate.covariance or self._covariances[k]

    def evaluate(self, k: int, other: Specification) -> Candidate:
        """Return the fit at `k` components applied to the data of `other`, with no refit.

        The log-likelihood and the groups' posteriors are those of the other data.
        """
        candidate = self.estimates.candidates[k]
        with numerics():
            problem, params = candidates.standardised(other, candidate)
            if other.mixing.shares_label:
                other.refuse_split_clusters()
            elif problem.mixing.shares_label and other.n_split_clusters:
                # The limit of alpha gives such clusters no probability. The reported alpha does.
                problem = problem.with_mixing(other.mixing)
            solution = solution_at(problem, params, self._seed, converged=candidate.converged)
            found = candidates.from_solution(other, replace(solution, mixing=other.mixing))
        return replace(
            found,
            evidence=candidate.evidence,
            vector=candidate.vector,
            mixing=candidate.mixing,
            covariance=self.covariance(k),
        )

    def simulate(self, k: int, rng: np.random.Generator) -> Array:
        """Draw a response for each row of the fit at the estimates, with its clusters anew."""
        problem, params = candidates.standardised(self.spec, self.estimates.candidates[k])
        scaled = self.spec.standardised
        return scaled.units.to_user(scaled.user_rows(problem.draw(params, rng)))

    def replicate(self, k: int, rng: np.random.Generator) -> tuple[Specification, Candidate]:
        """Simulate the fit's rows anew; return their model, and the fit at `k` applied to them."""
        spec = self.spec
        design = spec.require_data("simulate")
        mass = spec.recipe.inflate
        response = as_observed(design.response, self.simulate(k, rng), spec.family.discrete, mass)
        response = response.normalised(spec.recipe.support, mass, spec.family.discrete)
        other = replace(spec, design=replace(design, response=response), memo={})
        return other, self.evaluate(k, other)

    def pi_quantiles(self, k: int, levels: list[float]) -> Array:
        """Return the posterior quantiles of each group's mixing weights: levels x components x
        groups.
        """
        self.spec.require_data("posterior_pi_interval")
        with numerics():
            problem, params = candidates.standardised(self.spec, self.estimates.candidates[k])
            found = problem.pi_quantiles(params, levels, stream(self._seed, "intervals"))
        return self.spec.standardised.user_clusters(found)

    def correction(self, k: int, assigned: Array) -> Correction:
        """Return the correction for misclassification that `class_means` and `class_regression`
        use.

        `assigned` is the class of each of the design's rows.
        """
        candidate = self.estimates.candidates[k]
        errors = self.estimates.options.errors
        problem, params = candidates.standardised(self.spec, candidate)
        problem, sampling = errors.units(self.spec, problem)
        if k not in self._first_steps:
            self._first_steps[k] = self._first_step(k, problem, params)
        by_group = self.spec.mixing.shares_label
        at = self.spec.standardised.rows
        rows = problem.clusters.bounds[:-1] if by_group else np.arange(problem.n_rows)
        assert candidate.resp is not None
        return Correction(
            problem=problem,
            sampling=sampling,
            rows=rows,
            weights=problem.cluster_weights if by_group else self.spec.population_weights,
            posterior=candidate.resp[:, at[rows]],
            assigned=assigned[at[rows]],
            first_step=self._first_steps[k],
        )

    def _first_step(self, k: int, problem: Problem, params: Params) -> FirstStep:
        """Return what the correction for misclassification needs in order to allow for the fit's
        own error.

        That is the likelihood about the standardised estimates `params`, and a root of their
        covariance.
        """
        candidate = self.estimates.candidates[k]
        options = self.estimates.options
        covariance = self.covariance(k)
        if options.errors.cov_type != "nonrobust" and not self.estimates.applied:
            with Runner(-1) as runner:
                covariance = candidates.covariance(
                    self.spec, replace(options, errors=Errors()), candidate, runner
                )
        layout = problem.layout(k)
        axes = []
        for step in _STEP * covariance.root.T:
            moved = replace(candidate, vector=candidate.vector + step)
            axes.append(
                layout.pack(candidates.standardised(self.spec, moved)[1]) - layout.pack(params)
            )
        surface, here = surface_at(problem, params, CLIMBING, stream(self._seed, "classes"))
        return FirstStep(surface, here, np.nan_to_num(axes).T / _STEP, not self.estimates.applied)

    def bootstrap(
        self, k: int, kind: BootstrapKind, n_boot: int, seed: int, runner: Runner
    ) -> list[Array | None]:
        """Refit at `k` components on `n_boot` resampled or simulated data sets; return each refit's
        parameters.

        A refit that failed is None, and one at a limit of alpha has NaN for gamma.
        """
        estimator = self._estimator("bootstrap", seed, runner.serial())
        units = None
        fitted = candidates.standardised(self.spec, self.estimates.candidates[k])
        if kind == "parametric":
            self._check_simulable("kind='parametric'", "Use kind='cluster'.")
            estimator = replace(estimator, problem=estimator.problem.spelt_out())
            fitted = fitted[0].spelt_out(), fitted[1]
        else:
            problem, units = self.estimates.options.errors.units(self.spec, estimator.problem)
            estimator = replace(estimator, problem=problem)
        task = partial(resampling.bootstrap_draw, estimator, *fitted, units)
        solutions = runner.map(task, zip(range(n_boot)), estimator.problem.is_light)
        return [None if solution is None else self._identified(solution) for solution in solutions]

    def likelihood_ratios(self, k: int, n_boot: int, seed: int, runner: Runner) -> list[float]:
        """Return the likelihood ratio statistic for `k` against `k` + 1 components, on the data and
        on draws.

        The first is that of the data, and the other `n_boot` are of data simulated from the fit at
        `k`.
        """
        if self.spec.listed:
            raise ValueError(
                "test_components adds a component like the others, but components= fixes what each "
                "one is. Fit the larger model too, and see compare."
            )
        self._check_simulable("test_components", "Choose K by criterion='bic' or 'cv'.")
        on_data = self._estimator("test_components", self._seed, runner)
        on_data = replace(on_data, n_starts=on_data.n_starts or 2)  # as on each draw
        if why := self.spec.why_unfit(k + 1):
            raise ValueError(
                f"test_components needs a fit with {self.spec.counted(k) + 1} components, which "
                f"is {why}."
            )
        truth, params = candidates.standardised(self.spec, self.estimates.candidates[k])
        problem = on_data.problem.spelt_out()
        on_draws = replace(on_data, problem=problem, seed=seed, runner=runner.serial())
        task = partial(resampling.ratio_draw, on_draws, truth.spelt_out(), params)
        observed = resampling.ratio_statistic(on_data, k)
        return [observed, *runner.map(task, zip(range(n_boot)), on_data.problem.is_light)]

    @property
    def _seed(self) -> int:
        """Return the seed of the original fit."""
        return self.estimates.options.seed

    def _estimator(self, purpose: str, seed: int, runner: Runner) -> Estimator:
        """Return an estimator with the original fit's data and options, but this seed and runner.

        If there are no rows to refit, raise an error that names `purpose`.
        """
        self.spec.require_data(purpose)
        if self.estimates.applied:
            raise ValueError(
                "These results come from apply(). Resample the original results instead."
            )
        return candidates.estimator_of(self.spec, self.estimates.options, seed, runner)

    def _check_simulable(self, purpose: str, advice: str) -> None:
        """Raise an error if responses cannot be simulated, because of sampling weights or too many
        frequencies.

        The message names `purpose`, and ends with `advice`.
        """
        if self.spec.weighting == weights.SAMPLING:
            raise ValueError(
                f"{purpose} simulates responses from the model, which cannot imitate how a sample "
                f"with sampling_weights was drawn. {advice}"
            )
        if self.spec.nobs > max(self.spec.n_rows, limits.most_repeats(len(self.spec.exog_names))):
            raise ValueError(
                f"{purpose} simulates a response for each of the {self.spec.nobs:,} observations "
                f"that freq_weights stands for, which is too many. {advice}"
            )

    def _identified(self, solution: Solution) -> Array:
        """Return a refit's parameters on the user's scale, with NaN for the Dirichlet's if alpha is
        at a limit.
        """
        vector = candidates.as_vector(self.spec, solution)
        if solution.mixing != self.spec.mixing:
            vector[self.spec.layout(solution.params.n_components).n_regression :] = np.nan
        return vector
