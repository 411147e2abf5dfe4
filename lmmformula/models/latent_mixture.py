"""The latent mixture model."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Never, Self

from lmmformula._typing import (
    Column,
    Data,
    EffectsCovariance,
    Engine,
    Intercepts,
    Method,
    Missing,
    NComponents,
    Scope,
    SpatialMetric,
    Values,
    WeightScaling,
)
from lmmformula.families.lookup import FamilyLike
from lmmformula.models.component import Component
from lmmformula.models.mixture import Mixture
from lmmformula.records.checks import refuse_single_rows
from lmmformula.records.specification import Specification
from lmmformula.results.latent_and_global import LatentMixtureResults


class LatentMixture(Mixture[LatentMixtureResults]):
    """A mixture of K regressions, with each cluster's weights drawn from a Dirichlet.

    Row j of cluster i has the density sum_k pi_ik h_k(y | x), where pi_i ~ Dir(alpha_i) and
    log alpha_ik = w_i' gamma_k (Sugasawa, Kobayashi and Kawakubo). Most users want
    `from_formula`.

    Parameters
    ----------
    endog : array_like
        The response; for the binomial family it may be two columns, successes and failures.
    exog : array_like
        The design. No intercept is added.
    groups : array_like
        Each row's cluster.
    exog_dirichlet : array_like, optional
        The Dirichlet's design, with no intercept added: a row for each row of the data, or for
        each cluster in sorted order (that of its categories, if `groups` is a Categorical). By
        default, an intercept alone.
    n_components, family, offset, exposure, missing
        As in `from_formula`.
    random_intercept, freq_weights, sampling_weights, inflate, components, common_shape
        Likewise.
    exog_common : array_like, optional
        Columns whose coefficients all components share.
    exog_re : array_like, optional
        Columns with a random effect for each cluster. No intercept is added.
    re_cov, group_weights, weight_scaling, spatial_metric
        As in `from_formula`.
    outer_groups, spatial : array_like, optional
        Each row's outer groups, and its position: a column for each level, and each coordinate.

    Examples
    --------
    >>> import numpy as np
    >>> from lmmformula import LatentMixture, datasets
    >>> data = datasets.load_sacramento()
    >>> exog = np.column_stack([np.ones(len(data)), np.log(data.sqft)])
    >>> model = LatentMixture(np.log(data.price), exog, data.zip, n_components=2)
    >>> round(model.fit().llf, 2)
    -237.8
    """

    _kind = "LatentMixture"
    _results_class = LatentMixtureResults
    _methods: ClassVar[Mapping[str, Method]] = {"mcem": "mcem", "mcem-classic": "mcem-classic"}
    _estimators = ("auto", "prior")

    def __init__(
        self,
        endog: Values,
        exog: Values,
        groups: Values,
        *,
        exog_dirichlet: Values | None = None,
        n_components: NComponents = range(1, 9),
        family: FamilyLike = "gaussian",
        exog_common: Values | None = None,
        offset: Values | None = None,
        exposure: Values | None = None,
        missing: Missing = "drop",
        random_intercept: Intercepts = False,
        freq_weights: Values | None = None,
        sampling_weights: Values | None = None,
        inflate: float | None = None,
        components: Sequence[Component] | None = None,
        common_shape: bool = False,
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
        dirichlet: str = "~ 1",
        n_components: NComponents = range(1, 9),
        family: FamilyLike = "gaussian",
        common: str | None = None,
        offset: Column | None = None,
        exposure: Column | None = None,
        subset: Values | None = None,
        missing: Missing = "drop",
        engine: Engine = "formulaic",
        eval_env: Scope = 0,
        random_intercept: Intercepts = False,
        freq_weights: Column | None = None,
        sampling_weights: Column | None = None,
        inflate: float | None = None,
        components: Sequence[Component] | None = None,
        common_shape: bool = False,
        re_formula: str | None = None,
        re_cov: EffectsCovariance = "full",
        group_weights: Column | None = None,
        weight_scaling: WeightScaling = "effective",
        outer_groups: Column | None = None,
        spatial: Column | None = None,
        spatial_metric: SpatialMetric = "euclidean",
        **unknown: Never,
    ) -> Self:
        """Make the model from a formula. Formulas run code, so they must be trusted.

        Parameters
        ----------
        formula : str
            Each component's regression, such as ``"price ~ far + walk"``.
        data : DataFrame
            pandas or polars, a pyarrow Table, or a dict of columns. It is never changed.
        groups : str, list of str, array_like or Series
            Required. A column or index level, several whose combination is the cluster, or the
            labels themselves. A Series is matched by its index.
        dirichlet : str
            A one-sided formula of covariates that are constant within each cluster.
        n_components : int, iterable of int or "auto"
            K, or the candidates to choose among. ``"auto"`` raises K until the criterion has
            failed twice to improve.
        family : str, statsmodels family or Family
            ``"gaussian"``, ``"lognormal"``, ``"t"``, ``"gamma"``, ``"poisson"``, ``"negbin"``,
            ``"binomial"``, ``"ologit"``, ``"boxcox"``, or any other of `lmmformula.families`.
        common : str, optional
            A one-sided formula of terms whose coefficients all components share.
        offset, exposure : str or array_like, optional
            Added to the linear predictor: the offset as it is, the exposure as its log.
        subset : array_like, optional
            A boolean mask, or index labels, of the rows to use.
        missing : {"drop", "raise"}
            What to do about rows with a missing value in any variable that is used.
        engine : {"formulaic", "patsy"}
            The library that reads the formulas.
        eval_env : int or mapping
            Where to find names that are not columns: so many calls out, or in this mapping.
        random_intercept : bool or "by_component"
            True adds ``sigma_group`` times a standard normal, one for each cluster, to every
            component's linear predictor. ``"by_component"`` gives each its own multiplier.
        freq_weights : str or array_like, optional
            Whole numbers. The fit is that of each row repeated so many times, in its own cluster.
        sampling_weights : str or array_like, optional
            Each row's survey weight. The fit maximises the pseudo-likelihood, in which a cluster's
            log-likelihood is multiplied by its weight W, and a row's mixture density is raised to
            its weight within the cluster, w. Standard errors are then the sandwich. With any kind
            of weight, 0 drops the row.
        inflate : float, optional
            Add a point mass at this value, with a weight like the regressions'. It is component 1,
            and `n_components` does not count it.
        components : list of Component, optional
            Each regression's further terms and family, in this order. It fixes `n_components`.
        common_shape : bool
            One ``sigma``, or other shape, for all components; for an ordered response, one set of
            cutpoints.
        re_formula : str, optional
            Terms whose coefficients vary from cluster to cluster, such as ``"~ time"``: a normal
            vector that is added in every component. It has an intercept unless it says ``0 +``.
            lme4's ``"y ~ time + (1 + time | g)"`` says the same, with `groups`.
        re_cov : {"full", "diagonal", "by_component"}
            Their covariance. ``"by_component"`` is full, with the effects multiplied by
            ``group_scale2``, ``group_scale3``, ... in the regressions after the first.
        group_weights : str or array_like, optional
            The W of each row's cluster, where the first stage's weight is known. By default W is
            the mean of the cluster's `sampling_weights`.
        weight_scaling : {"effective", "size"}
            What each cluster's w are scaled to sum to: its effective size, (sum w)^2 / sum w^2,
            or its number of rows.
        outer_groups : str, list of str or array_like, optional
            Levels above the groups, nested or crossed, each constant within a group. Each value
            has a normal intercept, which joins the random intercept of the groups in it. lme4's
            ``(1 | state/puma)`` and ``(1 + t | child) + (1 | school)`` say the same.
        spatial : str, list of str or array_like, optional
            One to three coordinates. A Gaussian field, with the covariance ``sigma_spatial``^2
            exp(-distance / ``range_spatial``), joins each group's random intercept at the mean
            position of its rows.
        spatial_metric : {"euclidean", "haversine"}
            With ``"haversine"``, `spatial` is the longitude and the latitude in degrees, and the
            range is in km.

        Returns
        -------
        LatentMixture

        Examples
        --------
        >>> from lmmformula import LatentMixture, datasets
        >>> model = LatentMixture.from_formula(
        ...     "np.log(price) ~ np.log(sqft)", datasets.load_sacramento(), groups="zip",
        ...     n_components=[1, 2, 3],
        ... )
        >>> model.fit().n_components
        3
        """
        return cls._from_formula(locals())

    @classmethod
    def _check(cls, spec: Specification) -> None:
        if spec.candidates != (1,):
            cure = "with the same arguments" if spec.effects else "without groups"
            refuse_single_rows(spec, "the total of alpha is not identified", cure)
        super()._check(spec)
