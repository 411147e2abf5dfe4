"""The table of checks of a fit against its own simulations."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lmmformula._messages import check_count
from lmmformula._random import as_seed
from lmmformula._runner import Runner
from lmmformula._typing import Data, Seed
from lmmformula.design import offered as offered_columns
from lmmformula.inference.checks.findings import full_check, groups_name
from lmmformula.records import changes
from lmmformula.records.error_clusters import Errors
from lmmformula.records.estimates import Candidate
from lmmformula.records.specification import Specification
from lmmformula.reporting.notes.findings import Wording

_COLUMNS = ["check", "variable", "observed", "lower", "upper", "pvalue", "flagged", "advice"]
_FEWEST_DRAWS = 19  # with fewer, no p-value can be as low as 0.05
_MOST_DRAWS = 2_000


class Checks:
    """The checks of the fit at one K."""

    _spec: Specification
    _errors: Errors

    @property
    @abstractmethod
    def _candidate(self) -> Candidate: ...

    def check(
        self,
        data: Data | None = None,
        *,
        time: str | None = None,
        spatial: str | Sequence[str] | None = None,
        draws: int = 200,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """Look for ways in which the data differ from data that are simulated from this fit.

        It looks for curves and trends; serial correlation; spread that differs by group or with a
        regressor; effects that are related to the groups' mean regressors; levels, slopes, outer
        levels and neighbours that are left out; covariates that belong in the mean; and heaps or
        caps. Nothing is refitted. Of large data it takes a random sample of the groups, with about
        2,500,000 / `draws` rows.

        Parameters
        ----------
        data : DataFrame, optional
            The table of the fit, or one with a row for each group, for the columns that the model
            does not use. Those that are constant within groups, and have no missing value, are
            tried as outer levels if they hold labels, and as covariates if they hold fractions.
        time : str, optional
            The column that orders a group's rows. By default, one of numbers or dates that the
            groups share and that none repeats. Without one, serial correlation is not checked.
        spatial : list of str, optional
            One to three columns of coordinates. By default, any that are named like ``lon`` and
            ``lat``. Without them, neighbours are not checked.
        draws : int
            The number of simulated data sets, from 19 to 2,000.
        rng : int or numpy.random.Generator
            The seed.

        Returns
        -------
        pandas.DataFrame
            A row for each ``check`` and ``variable``, worst first. ``observed`` is a statistic of
            the data, and ``lower`` and ``upper`` bound what the fitted model itself produces. They
            and ``pvalue`` allow for the whole table, so a right model has any row ``flagged`` at
            most about 5% of the time. A flagged row has ``advice``. A check that these data rule
            out comes last, with NaN and the reason.

        Examples
        --------
        >>> from lmmformula import RandomIntercept, datasets
        >>> sales = datasets.load_sacramento()
        >>> results = RandomIntercept.from_formula("price ~ sqft", sales, groups="zip").fit()
        >>> table = results.check()
        >>> "spread" in set(table.loc[table["flagged"], "check"])
        True
        """
        spec = self._spec
        design = spec.require_data("check")
        draws = check_count("draws", draws, _FEWEST_DRAWS, _MOST_DRAWS)
        seed = as_seed(rng)
        offered = offered_columns.read(spec.recipe, design, spec.periods, data, time, spatial)
        spec = replace(spec, periods=offered.periods)
        with Runner():
            found, skipped = full_check(spec, self._candidate, self._errors, offered, draws, seed)
        wider = changes.with_columns(spec, offered.levels | offered.covariates)
        wording = Wording(spec=wider, errors=self._errors, offered=offered)
        rows: list[tuple[object, ...]] = [
            (
                finding.statistic.check,
                finding.statistic.variable,
                finding.statistic.values[0],
                *finding.bounds,
                finding.pvalue,
                finding.flagged,
                wording.of(finding) if finding.flagged else "",
            )
            for finding in found
        ]
        rows += [
            (check, groups_name(spec), *[np.nan] * 4, False, f"Not checked: {why}.")
            for check, why in skipped.items()
        ]
        types = {**dict.fromkeys(_COLUMNS[2:6], float), "flagged": bool}
        return pd.DataFrame(rows, columns=_COLUMNS).astype(types)
