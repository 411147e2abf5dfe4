"""Standard errors and Wald tests, on statsmodels' base classes."""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from lmmformula._arrays import Array
from lmmformula._messages import check_choice, some, suggest, warn
from lmmformula.design.engines import constraints
from lmmformula.estimation.information import Covariance
from lmmformula.exceptions import BoundaryWarning
from lmmformula.results import effects
from lmmformula.results.base import Results
from lmmformula.results.distribution import Predictive
from lmmformula.results.rows import Rows
from lmmformula.results.summary import estimates_frame


class ParametricResults(Results, LikelihoodModelResults, ResultsWrapper):
    """Results with one parameter vector and its covariance.

    A parameter that is on a boundary or not identified has NaN for its standard error. Tests of
    the other parameters, and of contrasts that are identified, are unaffected.
    """

    # These results carry their own labels. They derive from the wrapper only because table
    # packages look for it, so its forwarding is switched off.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__
    _use_t = False
    scale = 1.0
    cov_type = "nonrobust"

    @property
    @abstractmethod
    def _vector(self) -> Array: ...

    @property
    @abstractmethod
    def _covariance(self) -> Covariance: ...

    @abstractmethod
    def _predictive(self, rows: Rows, vector: Array | None = None) -> Predictive: ...

    @abstractmethod
    def _term_columns(self) -> dict[tuple[str, str], list[int]]:
        """The positions of each term's parameters, by (block, term)."""

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        """Not supported: results cannot be given other parameters."""
        raise NotImplementedError("Use model.fit(start_params=params, maxiter=0) instead.")

    @property
    def _results(self) -> "ParametricResults":
        return self

    @property
    def n_params(self) -> int:
        """The number of parameters that AIC and BIC count."""
        return len(self._vector)

    @property
    def df_model(self) -> int:
        """The number of parameters."""
        return self.n_params

    @property
    def df_resid(self) -> int:
        """Rows less parameters. Tests use the normal distribution, not this."""
        return self.nobs - self.n_params

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values, self.model.param_names, copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._labelled(self._vector)

    def _root(self) -> Array:
        return self._covariance.of(np.eye(self.n_params))

    def _estimates(self, alpha: float = 0.05) -> pd.DataFrame:
        errors = np.linalg.norm(self._root(), axis=1)
        return estimates_frame(self._vector, errors, self.model.param_names, alpha)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._labelled(self._estimates()["std err"].to_numpy())

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._labelled(self._estimates()["z"].to_numpy())

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`, from the normal distribution."""
        return self._labelled(self._estimates()["P>|z|"].to_numpy())

    @property
    def use_t(self) -> bool:
        """False: inference is by the normal distribution."""
        return False

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals at the level 1 - `alpha`, in the columns 0 and 1."""
        return self._estimates(alpha).iloc[:, -2:].set_axis([0, 1], axis=1)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The same as ``cov_params()``."""
        root, names = self._root(), self.model.param_names
        return pd.DataFrame(root @ root.T, names, names)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the estimates, of some `column`, or of ``r_matrix @ params``."""
        if cov_p is not None:
            return super().cov_params(r_matrix, column, scale, np.asarray(cov_p), other)
        scale = 1.0 if scale is None else scale
        if r_matrix is not None:
            left, right = (
                np.asarray(m, float) for m in (r_matrix, r_matrix if other is None else other)
            )
            return scale * self._covariance.of(left) @ self._covariance.of(right).T
        full = scale * self.normalized_cov_params
        if column is None:
            return full
        by_name = np.asarray(column).dtype.kind in "UO"
        return (full.loc if by_name else full.iloc)[column, column]

    def _hypothesis(self, r_matrix: Any, cov_p: Any) -> tuple[Array, Array, Array]:
        """R b, q, and a root of the covariance of R b."""
        names = self.model.param_names
        if isinstance(r_matrix, pd.Series | pd.DataFrame):
            frame = r_matrix if r_matrix.ndim == 2 else r_matrix.to_frame().T
            if frame.columns.inferred_type == "string":
                for name in frame:
                    check_choice("r_matrix", name, names)
                frame = frame.reindex(columns=names, fill_value=0)
            r_matrix = frame.to_numpy(dtype=float)
        try:
            matrix, target = constraints(r_matrix, names)
        except KeyError as error:
            word = error.args[0]
            raise ValueError(
                f"{word!r} is not a parameter.{suggest(word, names)} See results.params."
            ) from None
        if cov_p is None:
            return matrix @ self._vector, target, self._covariance.of(matrix)
        used = matrix.any(axis=0)
        inner = matrix[:, used] @ np.asarray(cov_p)[np.ix_(used, used)] @ matrix[:, used].T
        if np.isnan(inner).any():
            return matrix @ self._vector, target, np.full(inner.shape, np.nan)
        values, vectors = np.linalg.eigh(inner)
        return matrix @ self._vector, target, vectors * np.sqrt(np.maximum(values, 0.0))

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each linear constraint, such as ``"comp1.far = comp2.far"``, on its own."""
        effect, target, root = self._hypothesis(r_matrix, cov_p)
        _warn_if_untestable(root)
        sd = np.linalg.norm(root, axis=1)
        shared = {"effect": effect, "sd": sd, "df_denom": self.df_resid}
        if use_t:
            return ContrastResults(t=(effect - target) / sd, **shared)
        return ContrastResults(statistic=(effect - target) / sd, distribution="norm", **shared)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear constraints jointly, such as ``"comp1.far = comp2.far = comp3.far"``."""
        effect, target, root = self._hypothesis(r_matrix, cov_p)
        gap = effect - target
        if invcov is None:
            _warn_if_untestable(root)
            statistic, df = _wald(gap, root)
        else:
            statistic, df = float(gap @ np.asarray(invcov) @ gap), len(gap)
        df, value = df_constraints or df, statistic if scalar else np.array([[statistic]])
        if use_f:
            return ContrastResults(F=value / df, df_denom=self.df_resid, df_num=df)
        return ContrastResults(
            chi2=value, df_denom=df, statistic=value, distribution="chi2", distargs=(df,)
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test that each term's coefficients are all zero.

        The row ``far`` tests that term in all components at once, and ``comp1.far`` in one.
        `combine_terms` adds a row for all the terms whose names contain each given text.
        """
        tests: dict[str, list[int]] = {}
        for (block, term), columns in self._term_columns().items():
            family = block.rstrip("0123456789")
            if family != block:
                tests.setdefault(term if family == "comp" else f"{family}.{term}", []).extend(
                    columns
                )
        singles = {
            f"{b}.{t}" if b else t: columns for (b, t), columns in self._term_columns().items()
        }
        tests = {name: c for name, c in (tests | singles).items() if len(c) > skip_single}
        for text in combine_terms or ():
            tests[text] = [j for name, columns in singles.items() if text in name for j in columns]
            if not tests[text]:
                raise ValueError(
                    f"combine_terms: no term contains {text!r}.{suggest(text, singles)}"
                )
        identity = np.eye(self.n_params)
        hypotheses = [(name, identity[columns]) for name, columns in tests.items()]
        rows = {}
        for name, constraint in [*hypotheses, *(extra_constraints or ())]:
            effect, target, root = self._hypothesis(constraint, None)
            statistic, df = _wald(effect - target, root)
            test = ContrastResults(statistic=statistic, df_denom=df, distribution="chi2")
            rows[name] = (statistic, float(test.pvalue), df)
        table = pd.DataFrame(rows.values(), list(rows), ["statistic", "pvalue", "df_constraint"])
        return WaldTestResults(None, "chi2", None, table=table)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Any = None,
    ) -> MultiCompResult:
        """Compare each pair of a factor's levels within one block, as in ``"comp1.type"``."""
        recipe, design = self.model._recipe, self.model._require_data("t_test_pairwise")
        factors = {
            f"{block}.{term}" if block else term: (term, columns)
            for (block, term), columns in self._term_columns().items()
            if term in recipe.factors and recipe.factors[term].levels is not None
            and not block.startswith(recipe.mixing_argument.removeprefix("exog_"))
        }  # fmt: skip
        if not factors:
            raise ValueError("t_test_pairwise needs a factor among the regressions' terms.")
        check_choice("term_name", term_name, factors)
        term, columns = factors[term_name]
        coded = recipe.values([recipe.factors[term]], design.table, design.keep, design.full_index)
        examples = np.unique(coded[term].values.cat.codes, return_index=True)[1]
        if len(examples) < len(recipe.factors[term].levels):
            raise ValueError(f"These rows lack some levels of {term!r}. Use the original results.")
        in_term = np.array(recipe.column_terms["own"] + recipe.column_terms["common"]) == term
        coding = np.zeros((len(examples), self.n_params))
        coding[:, columns] = design.x[examples][:, in_term]
        labels = list(recipe.factors[term].levels if factor_labels is None else factor_labels)
        pairs = list(combinations(range(len(examples)), 2))
        contrasts = np.array([coding[j] - coding[i] for i, j in pairs])
        names, test = [f"{labels[j]}-{labels[i]}" for i, j in pairs], self.t_test(contrasts)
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

    get_prediction = effects.get_prediction
    get_margeff = effects.get_margeff

    def _unidentified_note(self, besides: Sequence[str] = ()) -> str | None:
        errors = self.bse.drop(list(besides))
        if not errors.isna().any():
            return None
        return (
            f"Not identified or on a boundary, so without standard errors: "
            f"{some(errors.index[errors.isna()], 8)}."
        )


def _warn_if_untestable(root: Array) -> None:
    if np.isnan(root).any():
        warn(
            "A constraint involves parameters without standard errors, so its test is NaN.",
            BoundaryWarning,
        )


def _wald(gap: Array, root: Array) -> tuple[float, int]:
    """The statistic, and the number of constraints that are not redundant."""
    if np.isnan(root).any():
        return np.nan, len(gap)
    sd = np.maximum(np.linalg.norm(root, axis=1), 1e-300)
    scaled, gap = root / sd[:, None], gap / sd
    solution, _, rank, _ = np.linalg.lstsq(scaled, gap, rcond=1e-12)
    if np.linalg.norm(scaled @ solution - gap) > 1e-4 * (1 + np.linalg.norm(gap)):
        warn(
            "The constraints contradict each other, or are more than the covariance can test "
            "(with cov_type='cluster', fewer than the number of clusters), so the test is NaN.",
            BoundaryWarning,
        )
        return np.nan, len(gap)
    return float(solution @ solution), int(rank)
