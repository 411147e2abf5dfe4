"""The table of neighbouring specifications."""

from abc import abstractmethod

import pandas as pd

from lmmformula._messages import some, warn
from lmmformula._numerics import numerics
from lmmformula._runner import Runner
from lmmformula._typing import Progress
from lmmformula.estimation.alternatives import neighbours
from lmmformula.exceptions import ConvergenceWarning
from lmmformula.inference.misfit import Misfit
from lmmformula.records.estimates import FitOptions
from lmmformula.results.by_component import ByComponent

_OWN_ROW = "(this fit)"


class Alternatives(ByComponent):
    @property
    @abstractmethod
    def _search(self) -> tuple[FitOptions, dict[int, float]]:
        """The options of the fit, and the BIC at each K that it tried."""

    def alternatives(self, *, n_jobs: int | None = -1, progress: Progress = "auto") -> pd.DataFrame:
        """Refit a few neighbouring specifications of the same response, and rank them by BIC.

        It tries other families, a point mass at 0 for counts, sharing a factor with many levels,
        period effects, a random intercept and the likeliest random slope. Then it combines those
        that helped. Each gets a short search of the K that the fit tried, up to 4, and without
        random effects of the fit's own K too. So a full fit may do better still.

        Parameters
        ----------
        n_jobs, progress
            As in ``fit``.

        Returns
        -------
        pandas.DataFrame
            Best first, with this fit as a row. ``change`` has the arguments to type, and
            ``difference`` is ``bic`` less this fit's.

        Examples
        --------
        >>> from lmmformula import GlobalMixture, datasets
        >>> sales = datasets.load_sacramento()
        >>> results = GlobalMixture.from_formula("price ~ sqft", sales, n_components=1).fit()
        >>> results.alternatives().loc[0, "change"]
        "family='lognormal'"
        """
        spec, (options, bics) = self._spec, self._search
        spec.require_data("alternatives")
        k = spec.counted(spec.candidates[0])
        resp = self.predict_responsibilities().to_numpy().T
        misfit = Misfit(spec=spec, vector=self._vector, resp=resp, effects=self._predictor.effects)
        with Runner(n_jobs, progress, "Alternatives") as runner, numerics():
            tried = neighbours(misfit, bics, options, runner)
        if failed := [each.change.arguments(spec) for each in tried if not each.converged]:
            warn(f"These did not converge, and may fit better: {some(failed)}.", ConvergenceWarning)
        rows = [(each.change.arguments(spec), each.n_components, each.bic) for each in tried]
        table = pd.DataFrame(
            [(_OWN_ROW, k, bics[k]), *rows], None, ["change", "n_components", "bic"]
        )
        table = table.assign(difference=table["bic"] - bics[k])
        return table.sort_values("bic", kind="stable", ignore_index=True)
