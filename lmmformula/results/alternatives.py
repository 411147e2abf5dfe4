"""The table of neighbouring specifications."""

from abc import abstractmethod

import pandas as pd

from lmmformula._messages import some, warn
from lmmformula._numerics import numerics
from lmmformula._runner import Runner
from lmmformula._typing import Progress
from lmmformula.estimation.alternatives import neighbours
from lmmformula.exceptions import ConvergenceWarning
from lmmformula.inference.checks.findings import quick_check
from lmmformula.inference.misfit import Misfit
from lmmformula.records.estimates import Candidate, FitOptions
from lmmformula.results.by_component import ByComponent

_OWN_ROW = "(this fit)"


class Alternatives(ByComponent):
    @property
    @abstractmethod
    def _search(self) -> tuple[FitOptions, dict[int, float]]:
        """The options of the fit, and the BIC at each K that it tried."""

    @property
    @abstractmethod
    def _candidate(self) -> Candidate:
        """The fit at this K."""

    def alternatives(self, *, n_jobs: int | None = -1, progress: Progress = "auto") -> pd.DataFrame:
        """Refit a few neighbouring specifications of the same response, and rank them by BIC.

        It tries other families and Box-Cox, a point mass at 0 for counts, curves in the regressors,
        a covariate of the weights in the mean, sharing a factor with many levels, a common shape,
        period effects, a random intercept and the likeliest random slope. Then it combines those
        that helped. Each gets one search of the K that the fit tried, up to 4, so a full fit may do
        better still.

        Parameters
        ----------
        n_jobs, progress
            As in ``fit``.

        Returns
        -------
        pandas.DataFrame
            Best first, with this fit as a row. ``change`` has the arguments to type, and
            ``difference`` is ``bic`` less this fit's. If this fit has more components than the
            changes were given, it is ``bic`` less this model's best at those K.

        Examples
        --------
        >>> from lmmformula import GlobalMixture, datasets
        >>> sales = datasets.load_sacramento()
        >>> results = GlobalMixture.from_formula("price ~ sqft", sales, n_components=1).fit()
        >>> table = results.alternatives().set_index("change")
        >>> bool(table.loc["family='lognormal'", "difference"] < 0)
        True
        """
        spec, (options, bics) = self._spec, self._search
        spec.require_data("alternatives")
        k = spec.counted(spec.candidates[0])
        resp = self.predict_responsibilities().to_numpy().T
        misfit = Misfit(spec=spec, vector=self._vector, resp=resp, effects=self._predictor.effects)
        with Runner(n_jobs, progress, "Alternatives") as runner, numerics():
            findings = quick_check(spec, self._candidate, options.errors)
            tried = neighbours(misfit, findings, bics, options, runner)
        if failed := [each.change.arguments(spec) for each in tried if not each.converged]:
            warn(f"These did not converge, and may fit better: {some(failed)}.", ConvergenceWarning)
        rows = [(t.change.arguments(spec), t.n_components, t.bic, t.difference) for t in tried]
        names = ["change", "n_components", "bic", "difference"]
        table = pd.DataFrame([(_OWN_ROW, k, bics[k], 0.0), *rows], columns=names)
        return table.sort_values("difference", kind="stable", ignore_index=True)
