"""A mixture of regressions for each cluster on its own."""

from typing import Literal, Never, Self

from lmmformula._messages import check_choice, check_count, refuse_unknown
from lmmformula._random import as_seed
from lmmformula._runner import Runner
from lmmformula._typing import (
    Column,
    Data,
    Engine,
    Missing,
    NComponents,
    Progress,
    Scope,
    Seed,
    Values,
)
from lmmformula.design import weights
from lmmformula.design.limits import MAX_STARTS
from lmmformula.estimation.local import fit_local
from lmmformula.families.lookup import FamilyLike
from lmmformula.models.base import Model
from lmmformula.records.checks import check_rows, refuse_single_rows
from lmmformula.records.specification import Specification
from lmmformula.results.local import LocalMixtureResults, local_names

_NOT_LOCAL = {
    "components": "each cluster chooses its own components. Use LatentMixture or GlobalMixture",
    "re_formula": "each cluster has its own slopes already. Use LatentMixture",
    weights.SAMPLING: "it fits each cluster on its own. Use LatentMixture for a survey",
    weights.GROUP: "it fits each cluster on its own. Use LatentMixture for a survey",
    "weight_scaling": "it takes no survey weights. Use LatentMixture for a survey",
}


class LocalMixture(Model[LocalMixtureResults]):
    """A separate mixture of regressions in each cluster, its K chosen by BIC.

    A cluster is fitted at each K for which it has three rows a parameter. One that is too small
    for any, and any new cluster, falls back on a `GlobalMixture` of all the rows.

    Parameters
    ----------
    endog, exog, groups, n_components, family, offset, exposure, missing
        As in `LatentMixture`.
    freq_weights, sampling_weights, inflate, common_shape
        Likewise.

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

    _kind = "LocalMixture"
    _results_class = LocalMixtureResults
    _not_taken = _NOT_LOCAL

    def __init__(
        self,
        endog: Values,
        exog: Values,
        groups: Values,
        *,
        n_components: NComponents = range(1, 9),
        family: FamilyLike = "gaussian",
        offset: Values | None = None,
        exposure: Values | None = None,
        missing: Missing = "drop",
        freq_weights: Values | None = None,
        sampling_weights: Values | None = None,
        inflate: float | None = None,
        common_shape: bool = False,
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
        n_components: NComponents = range(1, 9),
        family: FamilyLike = "gaussian",
        offset: Column | None = None,
        exposure: Column | None = None,
        subset: Values | None = None,
        missing: Missing = "drop",
        engine: Engine = "formulaic",
        eval_env: Scope = 0,
        freq_weights: Column | None = None,
        sampling_weights: Column | None = None,
        inflate: float | None = None,
        common_shape: bool = False,
        **unknown: Never,
    ) -> Self:
        """Make the model from a formula.

        Parameters
        ----------
        formula, data, groups, n_components, family, offset, exposure
            As in `LatentMixture.from_formula`.
        subset, missing, engine, eval_env, freq_weights, sampling_weights, inflate, common_shape
            Likewise.

        Returns
        -------
        LocalMixture
        """
        return cls._from_formula(locals())

    @property
    def param_names(self) -> list[str]:
        """The parameters that each component of each cluster has."""
        return local_names(self._spec)

    @classmethod
    def _check(cls, spec: Specification) -> None:
        if spec.weighting == weights.SAMPLING:
            raise ValueError(
                "sampling_weights has no meaning for LocalMixture, which fits each cluster on its "
                "own and has no standard errors. Use LatentMixture for a survey."
            )
        if spec.recipe.levels is not None:
            raise ValueError(
                f"LocalMixture cannot fit family={spec.family.name!r}: a cluster that lacks a "
                "level has no cutpoint for it. Use LatentMixture or RandomIntercept."
            )
        refuse_single_rows(spec, "a cluster's own mixture is not identified")
        check_rows(spec, by_cluster=False)
        super()._check(spec)

    def fit(
        self,
        *,
        criterion: Literal["bic", "aic"] = "bic",
        n_starts: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = -1,
        progress: Progress = "auto",
        **unknown: Never,
    ) -> LocalMixtureResults:
        """Fit every cluster, and the fallback.

        Parameters
        ----------
        criterion : {"bic", "aic"}
            How each cluster's K is chosen.
        n_starts : int, optional
            Random starts for each cluster and K, by default 8.
        rng, n_jobs, progress
            As in `LatentMixture.fit`.

        Returns
        -------
        LocalMixtureResults
        """
        refuse_unknown(self.fit, unknown)
        check_choice("criterion", criterion, ("bic", "aic"))
        n_starts = None if n_starts is None else check_count("n_starts", n_starts, 1, MAX_STARTS)
        with Runner(n_jobs, progress) as runner:
            estimates = fit_local(
                self._spec, criterion=criterion, n_starts=n_starts, seed=as_seed(rng), runner=runner
            )
        return self._finish(self._spec, estimates)
