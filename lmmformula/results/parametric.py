"""Results with one parameter vector: standard errors and tests, as in statsmodels."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from lmmformula._arrays import Array
from lmmformula._messages import check_choice, warn
from lmmformula._typing import Constraints
from lmmformula.exceptions import LmmWarning
from lmmformula.inference import labelled, wald
from lmmformula.inference.spelling import respelt
from lmmformula.records.error_clusters import Errors
from lmmformula.reporting import eform as exponentials
from lmmformula.reporting.notes.fit import error_clusters
from lmmformula.reporting.summary import TIDY_COLUMNS, estimates_frame
from lmmformula.results.alternatives import Alternatives
from lmmformula.results.base import E, Results
from lmmformula.results.margins import Margins
from lmmformula.results.statsmodels_bases import Likelihood


class ParametricResults(Margins, Alternatives, Results[E], Likelihood):
    """Results with one parameter vector and its covariance.

    A parameter that is on a boundary or not identified has NaN for its standard error. Tests of
    the other parameters, and of contrasts that are identified, are unaffected.

    A Series or DataFrame that is labelled by parameter is read by its labels, in any order.
    """

    scale = 1.0
    _errors: Errors

    def initialize(self, model: object, params: object, **kwargs: object) -> NoReturn:
        """Not supported: results cannot be given other parameters.

        Parameters
        ----------
        model, params, **kwargs
            As in statsmodels.
        """
        raise NotImplementedError("Use model.fit(start_params=params, maxiter=0) instead.")

    @property
    def n_params(self) -> int:
        """The number of parameters that AIC and BIC count."""
        return len(self._vector) + self._spec.n_powers

    @cached_property
    def cov_type(self) -> str:
        """The kind of standard errors: "nonrobust", "robust" or "cluster"."""
        return self._errors.cov_type

    @property
    def n_clusters(self) -> int | tuple[int, ...] | None:
        """The number of clusters of the standard errors: a pair if two-way, None without any."""
        counts = tuple(count for _, count in error_clusters(self._spec, self._errors))
        return counts[0] if len(counts) == 1 else counts or None

    @property
    def df_model(self) -> int:
        """The number of parameters."""
        return self.n_params

    @property
    def df_resid(self) -> int:
        """The sample size less the parameters or, with strata, the design's degrees of freedom.

        Those are the sampling units less the strata. Tests use the normal distribution, and this
        only if they are asked for t or F.
        """
        strata = self._errors.strata
        return self.nobs - self.n_params if strata is None else strata.df

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return pd.Series(self._vector, self._names, copy=True)

    def _frame(self, alpha: float = 0.05, eform: bool = False) -> pd.DataFrame:
        frame = estimates_frame(self._vector, self._covariance.errors, self._names, alpha)
        return exponentials.exponentiated(frame, self._parameters, self._spec) if eform else frame

    def summary_frame(self, alpha: float = 0.05, *, eform: bool = False) -> pd.DataFrame:
        """The parameters with their tests and intervals, as a table to compute with or export.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - `alpha`.
        eform : bool
            Exponentiate the coefficients, as in `summary`.

        Returns
        -------
        pandas.DataFrame
            Indexed as `params`, with the columns ``estimate``, ``se``, ``z``, ``pvalue``,
            ``lower`` and ``upper``.

        Examples
        --------
        >>> from lmmformula import RandomIntercept, datasets
        >>> sales = datasets.load_sacramento()
        >>> results = RandomIntercept.from_formula("beds ~ baths", sales, groups="zip").fit()
        >>> list(results.summary_frame().query("estimate > 0").index)
        ['Intercept', 'baths', 'sigma', 'sigma_group']
        """
        return self._frame(alpha, eform).set_axis(TIDY_COLUMNS, axis=1)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._frame()["std err"].rename(None)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._frame()["z"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`, from the normal distribution."""
        return self._frame()["P>|z|"].rename(None)

    @property
    def use_t(self) -> bool:
        """False: inference is by the normal distribution."""
        return False

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals for the parameters.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        pandas.DataFrame
            The lower and upper ends, in the columns 0 and 1.
        """
        return self._frame(alpha).iloc[:, -2:].set_axis([0, 1], axis=1)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The same as ``cov_params()``."""
        root = self._covariance.of(np.eye(len(self._vector)))
        return pd.DataFrame(root @ root.T, self._names, self._names)

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: ArrayLike | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> pd.DataFrame | Array:
        """The covariance of the estimates.

        Parameters
        ----------
        r_matrix : array_like, optional
            Give the covariance of ``r_matrix @ params`` instead.
        column : name, position, or a list of them, optional
            Give only these parameters' part.
        scale : float, optional
            Multiplies the covariance.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        other : array_like, optional
            With `r_matrix`, give its covariance with ``other @ params``.

        Returns
        -------
        pandas.DataFrame or numpy.ndarray
        """
        if r_matrix is None and other is not None:
            warn("other is ignored without r_matrix. Pass both.", LmmWarning)
        if r_matrix is not None and column is not None:
            warn("column is ignored beside r_matrix. Pass only one of them.", LmmWarning)
        names = self._names
        left = None if r_matrix is None else labelled.combinations_of(r_matrix, names, "r_matrix")
        right = None if other is None else labelled.combinations_of(other, names, "other")
        if column is not None and np.asarray(column).dtype.kind in "UO":
            column = pd.Series(range(len(names)), names).loc[column]
        if cov_p is not None:
            given = labelled.covariance_of(cov_p, names, "cov_p")
            return LikelihoodModelResults.cov_params(self, left, column, scale, given, right)
        scale = 1.0 if scale is None else scale
        if left is not None:
            right = left if right is None else right
            return scale * self._covariance.of(left) @ self._covariance.of(right).T
        full = scale * self.normalized_cov_params
        return full if column is None else full.iloc[column, column]

    def _hypothesis(self, r_matrix: Constraints, cov_p: ArrayLike | None) -> wald.Hypothesis:
        matrix, target = wald.read_constraints(r_matrix, self._names)
        if cov_p is None:
            root = self._covariance.of(matrix)
        else:
            root = wald.root_of(matrix, labelled.covariance_of(cov_p, self._names, "cov_p"))
        return wald.Hypothesis(effect=matrix @ self._vector, target=target, root=root)

    def t_test(
        self, r_matrix: Constraints, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each linear constraint on its own.

        Parameters
        ----------
        r_matrix : str, array_like, DataFrame or (R, q)
            The constraints, such as ``"comp1.far = comp2.far"``.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Use the t distribution, not the normal.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> from lmmformula import LatentMixture, datasets
        >>> results = LatentMixture.from_formula(
        ...     "y ~ x", datasets.simulate_scenario(1), groups="group", n_components=2
        ... ).fit()
        >>> bool(results.t_test("comp1.x = comp2.x").pvalue < 0.001)
        True
        """
        hypothesis = self._hypothesis(r_matrix, cov_p)
        hypothesis.warn_if_untestable()
        sd = np.linalg.norm(hypothesis.root, axis=1)
        statistic = (hypothesis.effect - hypothesis.target) / sd
        shared = {"effect": hypothesis.effect, "sd": sd, "df_denom": self.df_resid}
        if use_t:
            return ContrastResults(t=statistic, **shared)
        return ContrastResults(statistic=statistic, distribution="norm", **shared)

    def wald_test(
        self,
        r_matrix: Constraints,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear constraints jointly.

        Parameters
        ----------
        r_matrix : str, array_like, DataFrame or (R, q)
            The constraints, such as ``"comp1.far = comp2.far = comp3.far"``.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        invcov : array_like, optional
            The inverse covariance of the constraints, to use in place of the fit's.
        use_f : bool, optional
            Use the F distribution, not the chi-squared.
        df_constraints : int, optional
            By default, the number of constraints that are not redundant.
        scalar : bool
            If False, the statistic is a 1 x 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        hypothesis = self._hypothesis(r_matrix, cov_p)
        if invcov is None:
            hypothesis.warn_if_untestable()
            statistic, df = hypothesis.wald()
        else:
            gap = hypothesis.effect - hypothesis.target
            rows = r_matrix[0] if isinstance(r_matrix, tuple) else r_matrix
            statistic = float(gap @ labelled.by_constraint(invcov, rows, "invcov") @ gap)
            df = len(gap)
        df = df_constraints or df
        value = statistic if scalar else np.array([[statistic]])
        if use_f:
            return ContrastResults(F=value / df, df_denom=self.df_resid, df_num=df)
        return ContrastResults(
            chi2=value, df_denom=df, statistic=value, distribution="chi2", distargs=(df,)
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Constraints]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test that each term's coefficients are all zero.

        The row ``far`` tests that term in all components at once, and ``comp1.far`` in one.

        Parameters
        ----------
        skip_single : bool
            Leave out the rows that test a single coefficient.
        extra_constraints : list of (name, constraints), optional
            Further rows.
        combine_terms : list of str, optional
            Adds a row for all the terms whose names contain each text.
        scalar : bool
            Accepted as in statsmodels; the table always holds numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        tests = wald.term_tests(self._parameters, skip_single, combine_terms or ())
        identity = np.eye(len(self._vector))
        hypotheses = [(name, identity[columns]) for name, columns in tests.items()]
        rows = {}
        for name, constraint in [*hypotheses, *(extra_constraints or ())]:
            statistic, df = self._hypothesis(constraint, None).wald()
            test = ContrastResults(statistic=statistic, df_denom=df, distribution="chi2")
            rows[name] = (statistic, float(test.pvalue), df)
        table = pd.DataFrame(rows.values(), list(rows), ["statistic", "pvalue", "df_constraint"])
        return WaldTestResults(None, "chi2", None, table=table)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[object] | None = None,
    ) -> MultiCompResult:
        """Compare each pair of a factor's levels within one block.

        Parameters
        ----------
        term_name : str
            Such as ``"comp1.type"``.
        method : str or list of str
            The correction for multiple tests, as in statsmodels' ``multipletests``.
        alpha : float
            The level of the tests.
        factor_labels : list, optional
            Names to show for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
        """
        recipe = self._spec.recipe
        levels = {name: f.levels for name, f in recipe.factors.items() if f.levels is not None}
        factors = {
            name: columns
            for name, columns in wald.term_positions(self._parameters).items()
            if (first := self._parameters[columns[0]]).term in levels and first.role != "mixing"
        }
        if not factors:
            raise ValueError("t_test_pairwise needs a factor among the regressions' terms.")
        term_name = respelt(term_name, factors) if isinstance(term_name, str) else term_name
        check_choice("term_name", term_name, factors)
        columns = factors[term_name]
        term = self._parameters[columns[0]].term
        coding = np.zeros((len(levels[term]), len(self._vector)))
        coding[:, columns] = recipe.coding_of(term)
        labels = list(levels[term] if factor_labels is None else factor_labels)
        pairs = list(combinations(range(len(coding)), 2))
        contrasts = np.array([coding[j] - coding[i] for i, j in pairs])
        names = [f"{labels[j]}-{labels[i]}" for i, j in pairs]
        test = self.t_test(contrasts)
        frame = test.summary_frame(xname=names, alpha=alpha)
        for name in [method] if isinstance(method, str) else method:
            reject, adjusted = multipletests(np.atleast_1d(test.pvalue), alpha, name)[:2]
            frame[f"pvalue-{name}"], frame[f"reject-{name}"] = adjusted, reject
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=names,
            term_encoding_matrix=coding[:, columns],
        )
