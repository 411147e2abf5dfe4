"""One regression with a random intercept."""

from collections.abc import Mapping
from typing import Literal, Never, Self

from lmmformula._messages import check_choice, refuse_unknown
from lmmformula._runner import Runner
from lmmformula._typing import (
    Column,
    CovType,
    Data,
    EffectsCovariance,
    Engine,
    Missing,
    Progress,
    Scope,
    Seed,
    SpatialMetric,
    Values,
    WeightScaling,
)
from lmmformula.estimation.classic import MCEMOptions
from lmmformula.estimation.mixture import fit_mixture
from lmmformula.exceptions import EstimationError
from lmmformula.families.lookup import FamilyLike
from lmmformula.models.base import Model
from lmmformula.records.checks import check_effects
from lmmformula.records.error_clusters import Errors
from lmmformula.records.estimates import FitOptions
from lmmformula.records.specification import Specification
from lmmformula.reporting.notes.advice import with_advice
from lmmformula.results.intercept import RandomInterceptResults, intercept_parameters

_MAXITER = 1000  # as in a mixture's fit by default
_NO_MIXTURE = {
    "inflate": "it has no mixing weights. Use LatentMixture with n_components=1, inflate= and "
    "random_intercept=True",
    "components": "it has one regression. Use LatentMixture with random_intercept=True",
    "common": "it has one regression, so put those terms in the formula",
    "common_shape": "it has one regression, and so one shape. Leave it out",
}


class RandomIntercept(Model[RandomInterceptResults]):
    """One regression, with a normal intercept for each cluster added to its linear predictor.

    It is the model of lme4's ``lmer`` and ``glmer`` with ``(1 | group)``. `re_formula` adds random
    slopes.

    It is fitted by maximum likelihood, not REML, so that its BIC compares with the mixtures'.

    Parameters
    ----------
    endog, exog, groups, family, offset, missing
        As in `LatentMixture`.
    exposure, freq_weights, sampling_weights, exog_re, re_cov, outer_groups, spatial, spatial_metric
        Likewise.
    group_weights, weight_scaling
        Likewise.

    Examples
    --------
    >>> from lmmformula import RandomIntercept, datasets
    >>> model = RandomIntercept.from_formula(
    ...     "np.log(price) ~ np.log(sqft)", datasets.load_sacramento(), groups="zip"
    ... )
    >>> model.fit().params.round(2).to_dict()
    {'Intercept': 6.15, 'np.log(sqft)': 0.85, 'sigma': 0.29, 'sigma_group': 0.24}
    """

    _kind = "RandomIntercept"
    _results_class = RandomInterceptResults
    _not_taken = _NO_MIXTURE

    def __init__(
        self,
        endog: Values,
        exog: Values,
        groups: Values,
        *,
        family: FamilyLike = "gaussian",
        offset: Values | None = None,
        missing: Missing = "drop",
        exposure: Values | None = None,
        freq_weights: Values | None = None,
        sampling_weights: Values | None = None,
        exog_re: Values | None = None,
        re_cov: EffectsCovariance = "full",
        group_weights: Values | None = None,
        weight_scaling: WeightScaling = "effective",
        outer_groups: Values | None = None,
        spatial: Values | None = None,
        spatial_metric: SpatialMetric = "euclidean",
        **unknown: Never,
    ) -> None:
        super().__init__(locals())

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        groups: Column | None = None,
        family: FamilyLike = "gaussian",
        offset: Column | None = None,
        subset: Values | None = None,
        missing: Missing = "drop",
        engine: Engine = "formulaic",
        eval_env: Scope = 0,
        exposure: Column | None = None,
        freq_weights: Column | None = None,
        sampling_weights: Column | None = None,
        re_formula: str | None = None,
        re_cov: EffectsCovariance = "full",
        group_weights: Column | None = None,
        weight_scaling: WeightScaling = "effective",
        outer_groups: Column | None = None,
        spatial: Column | None = None,
        spatial_metric: SpatialMetric = "euclidean",
        **unknown: Never,
    ) -> Self:
        """Make the model from a formula.

        Parameters
        ----------
        formula, data, groups, family, offset, subset
            As in `LatentMixture.from_formula`.
        missing, engine, eval_env, exposure, freq_weights, sampling_weights, re_formula, re_cov
            Likewise.
        group_weights, weight_scaling, outer_groups, spatial, spatial_metric
            Likewise.

        Returns
        -------
        RandomIntercept
        """
        return cls._from_formula(locals())

    @classmethod
    def _check(cls, spec: Specification) -> None:
        check_effects(spec)
        super()._check(spec)

    @property
    def param_names(self) -> list[str]:
        """The coefficients, any shape parameters, and the spread of the random effects."""
        return [parameter.name for parameter in intercept_parameters(self._spec)]

    def fit(
        self,
        *,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: Progress = "auto",
        cov_type: CovType = "nonrobust",
        cov_kwds: Mapping[str, Column] | None = None,
        criterion: Literal["bic", "cv"] = "bic",
        **unknown: Never,
    ) -> RandomInterceptResults:
        """Fit by maximum likelihood.

        Parameters
        ----------
        rng
            It has no effect, and is accepted so that one call can fit any of the four models.
        n_jobs, progress, cov_type, cov_kwds
            As in `LatentMixture.fit`.
        criterion : {"bic", "cv"}
            ``"cv"`` adds to the results' ``selection`` the mean held-out log score over five folds
            of the rows, to set beside a mixture's.

        Returns
        -------
        RandomInterceptResults
        """
        refuse_unknown(self.fit, unknown)
        check_choice("criterion", criterion, ("bic", "cv"))
        options = FitOptions(
            method="em",
            criterion=criterion,
            errors=Errors.of(self._spec, cov_type, cov_kwds),
            n_starts=1,
            maxiter=_MAXITER,
            seed=0,
        )
        self._spec.require_data("fit")
        try:
            with Runner(n_jobs, progress) as runner:
                estimates = fit_mixture(
                    self._spec, options, start=None, classic=MCEMOptions(), runner=runner
                )
        except EstimationError:
            raise EstimationError(
                f"{self.endog_names!r} is fitted exactly within clusters, so sigma would be 0. "
                "Check that it varies within clusters, and that no term is made from it."
            ) from None
        return self._finish(self._spec, with_advice(self._spec, estimates))
