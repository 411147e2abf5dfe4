"""What LatentMixture and GlobalMixture share: their likelihood, and the options of their fit."""

from collections.abc import Mapping
from functools import partial
from typing import ClassVar, Literal, Never, TypeVar, get_args, overload

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_choice, check_count, refuse_unknown, some
from lmmformula._random import as_seed
from lmmformula._runner import Runner
from lmmformula._typing import (
    Column,
    CovType,
    Criterion,
    Method,
    ParamsLike,
    Prior,
    Progress,
    Seed,
    Values,
)
from lmmformula.design import weights
from lmmformula.design.limits import MAX_DRAWS, MAX_STARTS
from lmmformula.estimation.classic import MCEMOptions
from lmmformula.estimation.mixture import fit_mixture
from lmmformula.estimation.starts import start_from_labels
from lmmformula.exceptions import EstimationError
from lmmformula.inference import derivatives as likelihood
from lmmformula.likelihood.layout import Layout
from lmmformula.likelihood.parameters import Params
from lmmformula.models.ahead import compiling_ahead
from lmmformula.models.base import Model
from lmmformula.records.checks import check_effects, check_rows
from lmmformula.records.error_clusters import Errors
from lmmformula.records.estimates import FitOptions
from lmmformula.records.specification import Specification
from lmmformula.reporting.notes.advice import with_advice
from lmmformula.reporting.notes.piles import on_collapse
from lmmformula.results.mixture import MixtureResults

R = TypeVar("R", bound=MixtureResults)
Estimator = Literal["auto", "prior"]


class Mixture(Model[R]):
    _methods: ClassVar[Mapping[str, Method]]  # each method that fit accepts, as it is reported
    _estimators: ClassVar[tuple[Estimator, ...]]  # the methods of loglike

    @classmethod
    def _check(cls, spec: Specification) -> None:
        super()._check(spec)
        if spec.effects:
            check_effects(spec)
        check_rows(spec, by_cluster=spec.mixing.shares_label)
        has_shapes = spec.family.shape_names and not spec.common_shape
        could_differ = spec.recipe.names["own"] or has_shapes or len(spec.listed) > 1
        if not (could_differ or spec.n_components == 1):
            raise ValueError(
                "common: every term is shared, so components could not differ. Leave one out."
            )
        if all(spec.why_unfit(k) for k in spec.candidates):
            k = spec.candidates[0]
            clusters = "" if spec.labels is None else f" in {len(spec.labels)} clusters"
            raise ValueError(
                f"n_components={spec.counted(k)} is {spec.why_unfit(k)}: it has "
                f"{spec.layout(k).size} parameters for {spec.nobs} rows{clusters}. Use fewer "
                "components or terms."
            )

    @property
    def n_components(self) -> int | list[int] | Literal["auto"]:
        """K, or the candidates for it."""
        return self._spec.n_components

    def _one_layout(self) -> Layout:
        if len(self._spec.candidates) > 1:
            raise ValueError(
                "This needs one number of components. Pass n_components=K, or use results.model."
            )
        return self._spec.layout(self._spec.candidates[0])

    @property
    def param_names(self) -> list[str]:
        """The names of the parameters, in order. It needs a single `n_components`."""
        return self._one_layout().names

    @property
    def posterior_pi(self) -> pd.DataFrame:
        """The posterior weights of the latest fit; the default fit is run if there is none."""
        return self._fitted().posterior_pi

    def _read(self, values: ParamsLike, argument: str = "params") -> Params:
        """A user's vector, checked. Labelled values are matched by name."""
        layout = self._one_layout()
        if isinstance(values, Mapping) or (
            isinstance(values, pd.Series) and all(isinstance(key, str) for key in values.index)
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
        layout.check(vector, argument)
        return layout.unpack(vector)

    @overload
    def loglike(
        self,
        params: ParamsLike,
        method: Estimator = ...,
        draws: int = ...,
        *,
        rng: Seed = ...,
        return_mcse: Literal[False] = ...,
    ) -> float: ...

    @overload
    def loglike(
        self,
        params: ParamsLike,
        method: Estimator = ...,
        draws: int = ...,
        *,
        rng: Seed = ...,
        return_mcse: Literal[True],
    ) -> tuple[float, float]: ...

    def loglike(
        self,
        params: ParamsLike,
        method: Estimator = "auto",
        draws: int = 1000,
        *,
        rng: Seed = 0,
        return_mcse: bool = False,
    ) -> float | tuple[float, float]:
        """The marginal log-likelihood. It needs a single `n_components`.

        Parameters
        ----------
        params : array_like, Series or mapping
            In the order of `param_names`, or labelled.
        method : {"auto", "prior"}
            ``"auto"`` is exact where that is cheap. ``"prior"`` is the paper's estimate, which
            averages over `draws` draws from the prior and is biased downward.
        draws : int
            For ``"prior"``.
        rng : int, numpy.random.Generator or None
            The seed of any Monte Carlo estimate.
        return_mcse : bool
            Return the Monte Carlo standard error too: 0 if exact, NaN for ``"prior"``.

        Returns
        -------
        float, or (float, float)
        """
        check_choice("method", method, self._estimators)
        where = self._spec.standardised, self._read(params)
        if method == "prior" and self._spec.effects:
            raise ValueError(
                "The paper's estimate has no random intercept or slopes. Use method='auto'."
            )
        if method == "prior":
            count = check_count("draws", draws, 1, MAX_DRAWS)
            value = likelihood.loglike_from_prior(*where, count, as_seed(rng))
            mcse = np.nan
        else:
            value, mcse = likelihood.loglike(*where, as_seed(rng))
        value, mcse = self._spec.mean_weight * value, self._spec.mean_weight * mcse
        return (value, mcse) if return_mcse else value

    def score(self, params: ParamsLike, *, rng: Seed = 0) -> Array:
        """The gradient of `loglike`, by Fisher's identity.

        Parameters
        ----------
        params, rng
            As in `loglike`.

        Returns
        -------
        numpy.ndarray
        """
        inner = likelihood.score(self._spec.standardised, self._read(params), as_seed(rng))
        return self._spec.mean_weight * self._one_layout().report(inner, derivative=True)

    def hessian(self, params: ParamsLike, *, rng: Seed = 0) -> Array:
        """The second derivatives of `loglike`, by differences of the score.

        They are NaN for a ``sigma_group`` of 0.

        Parameters
        ----------
        params, rng
            As in `loglike`.

        Returns
        -------
        numpy.ndarray
        """
        inner = likelihood.hessian(self._spec.standardised, self._read(params), as_seed(rng))
        report = partial(self._one_layout().report, derivative=True)
        return self._spec.mean_weight * report(report(inner).T).T

    def _start(self, params: ParamsLike | None, labels: Values | None) -> Params | None:
        """The only start, in standardised coordinates, if the user gave one."""
        if labels is None:
            user = None if params is None else self._read(params, "start_params")
            return user and self._spec.standardised.from_user(user)
        if params is not None:
            raise ValueError("Give start_params or start_labels, not both.")
        return start_from_labels(self._spec, labels)

    def fit(
        self,
        method: Method = "mcem",
        *,
        criterion: Criterion = "bic",
        n_starts: int | None = None,
        start_params: ParamsLike | None = None,
        maxiter: int = 1000,
        rng: Seed = 0,
        cov_type: CovType = "nonrobust",
        n_jobs: int | None = -1,
        progress: Progress = "auto",
        options: MCEMOptions | None = None,
        start_labels: Values | None = None,
        prior: Prior | None = None,
        cov_kwds: Mapping[str, Column] | None = None,
        **unknown: Never,
    ) -> R:
        """Fit every candidate number of components, and return the best.

        Parameters
        ----------
        method : {"mcem", "mcem-classic", "em"}
            ``"mcem"`` runs EM from many starts and finishes at the maximum. ``"mcem-classic"``,
            for `LatentMixture`, is the paper's Algorithm 1, which can stop well short of it.
            `GlobalMixture` needs no Monte Carlo, and takes ``"em"`` as a name for ``"mcem"``.
        criterion : {"bic", "aic", "icl", "cv", "bic_groups", "sabic"}
            How K is chosen. ``"icl"`` adds to BIC a charge for components that overlap. ``"cv"`` is
            the mean held-out log score over five folds of the rows. The last two are as in the
            results' attributes of those names.
        n_starts : int, optional
            Independent searches for each K that could win, each from its own random starts. By
            default they go on until two or three agree, and number at most four to ten, by model.
        start_params : array_like, Series or mapping, optional
            The only start, for a single `n_components`.
        maxiter : int
            The most iterations of the final maximisation, or of Algorithm 1.
        rng : int, numpy.random.Generator or None
            The same seed gives the same numbers, whatever `n_jobs` is. None is fresh entropy.
        cov_type : {"nonrobust", "robust", "cluster"}
            ``"nonrobust"`` is the inverse observed information. ``"robust"`` is the sandwich over
            the model's independent units: its groups, or else its rows. ``"cluster"`` is the
            sandwich over the clusters in `cov_kwds`, and without those the same as ``"robust"``.
            With sampling weights or strata, the errors are always a sandwich.
        n_jobs : int or None
            Workers; -1 is all cores, and None leaves it to ``joblib.parallel_config``.
        progress : "auto" or bool
            ``"auto"`` shows a bar in a terminal or notebook after about a second.
        options : MCEMOptions, optional
            For ``"mcem-classic"``.
        start_labels : array_like or Series, optional
            A component for each row, from which to make the only start. K is the number of
            distinct labels, and must be among `n_components`. With `inflate`, the lowest label is
            the point mass's, and is not counted.
        prior : {None, "weak"}
            ``"weak"`` gives the posterior mode under weak priors, which keeps spreads away from 0
            and coefficients finite. `llf` is still the likelihood. None is maximum likelihood.
        cov_kwds : dict, optional
            ``{"groups": ...}``, with a column's name or each row's label: the clusters for
            ``cov_type="cluster"`` and for the bootstrap. Each must hold whole groups of the model.
            Two names, or two columns of labels, cluster the errors in two ways.

            ``{"groups": "psu", "strata": "stratum"}`` gives a survey's design-based errors, with
            any `cov_type`. Without ``"groups"``, the sampling units are the model's groups, or
            else its rows. Units may be numbered within strata, and those that `subset` or missing
            values leave empty are still counted. A stratum with one unit is refused, unless
            ``"single_psu"`` is ``"center"``, which compares that unit with the mean of all.

        Returns
        -------
        LatentMixtureResults or GlobalMixtureResults

        Examples
        --------
        >>> from lmmformula import LatentMixture, datasets
        >>> data = datasets.simulate_scenario(1)
        >>> model = LatentMixture.from_formula("y ~ x", data, groups="group", n_components=[1, 2])
        >>> model.fit().n_components
        2
        """
        refuse_unknown(self.fit, unknown)
        check_choice("method", method, self._methods)
        check_choice("criterion", criterion, get_args(Criterion))
        if method == "mcem-classic" and (
            self._spec.effects or self._spec.weighting == weights.SAMPLING
        ):
            raise ValueError(
                "The paper's algorithm has no random intercept and no sampling weights. "
                "Use method='mcem'."
            )
        is_classic = isinstance(options, MCEMOptions) and method == "mcem-classic"
        if options is not None and not is_classic:
            raise ValueError("options must be an MCEMOptions, and goes with method='mcem-classic'.")
        if prior is not None:
            check_choice("prior", prior, get_args(Prior))
            if method == "mcem-classic":
                raise ValueError("The paper's algorithm has no prior. Use method='mcem' with one.")
        checked = FitOptions(
            method=self._methods[method],
            criterion=criterion,
            errors=Errors.of(self._spec, cov_type, cov_kwds),
            n_starts=None if n_starts is None else check_count("n_starts", n_starts, 1, MAX_STARTS),
            maxiter=check_count("maxiter", maxiter, 0),
            seed=as_seed(rng),
            prior=prior,
        )
        self._spec.require_data("fit")
        start = self._start(start_params, start_labels)
        try:
            with Runner(n_jobs, progress) as runner, compiling_ahead(self._spec, n_jobs):
                estimates = fit_mixture(
                    self._spec,
                    checked,
                    start=start,
                    classic=options or MCEMOptions(),
                    runner=runner,
                )
        except EstimationError as error:
            raise EstimationError(" ".join([str(error), *on_collapse(self._spec)])) from None
        spec = self._spec.at(estimates.chosen(self._spec))
        return self._finish(spec, with_advice(spec, estimates))
