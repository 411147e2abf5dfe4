"""The results of the latent and the global mixture."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_alpha
from lmmformula.design.newdata import NewData
from lmmformula.estimation.information import Covariance
from lmmformula.estimation.layout import Layout, Params
from lmmformula.estimation.parallel import Runner, numerics
from lmmformula.posterior.common import softmax
from lmmformula.results import notes, plots, resampling
from lmmformula.results.base import Note
from lmmformula.results.distribution import Predictive
from lmmformula.results.fit import Run
from lmmformula.results.inference import ParametricResults
from lmmformula.results.rows import Rows
from lmmformula.results.summary import Pairs, estimates_table, selection_table
from lmmformula.results.tables import Table


def selection_frame(run: Run, nobs: int) -> pd.DataFrame:
    rows = [(fit.llf, fit.llf_mcse, len(fit.vector), fit.converged) for fit in run.fits.values()]
    frame = pd.DataFrame(
        rows, pd.Index(list(run.fits), name="K"), ["llf", "llf_mcse", "n_params", "converged"]
    )
    frame.insert(3, "aic", -2 * frame["llf"] + 2 * frame["n_params"])
    frame.insert(4, "bic", -2 * frame["llf"] + frame["n_params"] * np.log(nobs))
    return frame.assign(cv=pd.Series(run.cv)) if run.cv else frame


class MixtureResults(ParametricResults):
    """What the results of `LatentMixture` and `GlobalMixture` share."""

    def __init__(self, model: Any, run: Run, n_components: int) -> None:
        self.model = model._but(_candidates=[n_components], _latest=self)
        self._run, self._fit = run, run.fits[n_components]
        self.cov_type = run.cov_type

    def _record(self) -> dict[str, Any]:
        return self._run.record()

    @classmethod
    def _from_record(cls, model: Any, record: dict[str, Any]) -> Self:
        return cls(model, Run.from_record(record), model._candidates[0])

    @property
    def _layout(self) -> Layout:
        return self.model._layout(self.n_components)

    @property
    def _vector(self) -> Array:
        return self._fit.vector

    @property
    def _params(self) -> Params:
        return self._layout.unpack(self._vector)

    @property
    def _covariance(self) -> Covariance:
        if self._fit.covariance is None:
            with Runner() as runner:
                self._fit.covariance = self.model._covariance(self._run, self._fit, runner)
        return self._fit.covariance

    @property
    def llf(self) -> float:
        """The marginal log-likelihood."""
        return self._fit.llf

    @property
    def llf_mcse(self) -> float:
        """The Monte Carlo standard error of `llf`; 0 where it is exact."""
        return self._fit.llf_mcse

    @property
    def converged(self) -> bool:
        """Whether the fit met its stopping rule."""
        return self._fit.converged

    @property
    def n_components(self) -> int:
        """K."""
        return self.model._candidates[0]

    @property
    def selection(self) -> pd.DataFrame:
        """Each candidate's fit statistics, indexed by K."""
        return selection_frame(self._run, self.nobs)

    @property
    def candidates(self) -> dict[int, Self]:
        """The results at each K that was fitted."""
        own = self.n_components
        return {
            k: self if k == own else type(self)(self.model, self._run, k) for k in self._run.fits
        }

    @property
    def skipped(self) -> dict[int, str]:
        """The candidates that were not fitted, each with the reason."""
        return dict(self._run.skipped)

    @property
    def starts(self) -> pd.DataFrame:
        """Each start's kind, its log-likelihood when it was left, and what became of it.

        The log-likelihood is NaN for a start that collapsed or, on large data, ran on a sample.
        """
        return pd.DataFrame(self._fit.starts).rename_axis("start")

    @property
    def history(self) -> pd.DataFrame:
        """The chosen start's log-likelihood by iteration, at the iterations where it was taken."""
        return pd.DataFrame(self._fit.history).set_index("iteration")

    def _by_component(self, values: Array, index: Any) -> pd.DataFrame:
        return pd.DataFrame(values.T, index, self._layout.components, copy=True)

    def _by_group(self, values: Array | None) -> pd.DataFrame:
        if values is None:
            raise AttributeError("This model has no groups. See prior_pi and responsibilities.")
        return self._by_component(values, self.model._labels)

    @property
    def coef(self) -> pd.DataFrame:
        """The regression coefficients, terms x components. Shared terms repeat across a row."""
        return self._by_component(self._params.all_coef, self.model.exog_names)

    @property
    def shares(self) -> pd.Series:
        """The share of the rows that each component accounts for."""
        return pd.Series(self._fit.shares, self._layout.components, copy=True)

    @property
    def prior_pi(self) -> pd.DataFrame:
        """The mean weights before seeing the responses, groups (or else rows) x components."""
        if self._fit.log_alpha is not None:
            return self._by_group(softmax(self._fit.log_alpha)[0])
        design = self.model._require_data("prior_pi")
        return self._by_component(softmax(self._params.gamma @ design.w.T)[0], design.index)

    @property
    def posterior_pi(self) -> pd.DataFrame:
        """E[weights | the group's responses], groups x components."""
        return self._by_group(self._fit.posterior)

    @property
    def responsibilities(self) -> pd.DataFrame | None:
        """P(a row came from a component | its group's responses). None after `remove_data`."""
        resp = self._fit.resp
        return None if resp is None else self._by_component(resp, self.model._design.index)

    def _predictive(self, rows: Rows, vector: Array | None = None) -> Predictive:
        """The paper's f-hat for rows of known groups, and its marginal model for the others."""
        params = self._layout.unpack(self._vector if vector is None else vector)
        weights = softmax(params.gamma @ np.nan_to_num(rows.w).T)[0]
        if self._fit.posterior is not None:
            weights = np.where(rows.codes >= 0, self._fit.posterior[:, rows.codes], weights)
        eta = params.all_coef @ rows.x.T + rows.offset
        return Predictive.of(
            self.model.family, weights, eta, params.shape.T[:, :, None], rows.trials
        )

    def _draw_anew(self, rng: np.random.Generator) -> Array:
        return self.model._draw(self._fit, rng)

    def _term_columns(self) -> dict[tuple[str, str], list[int]]:
        layout, terms = self._layout, self.model._recipe.column_terms
        at, columns = layout.positions, dict[tuple[str, str], list[int]]()
        blocks = [(name, row, "own") for name, row in zip(layout.components, at.coef, strict=True)]
        blocks.append(("common", at.common, "common"))
        rows = at.gamma[self.n_components - len(layout.weight_blocks) :]
        blocks += [
            (name, row, "mixing") for name, row in zip(layout.weight_blocks, rows, strict=True)
        ]
        for name, row, source in blocks:
            for term, position in zip(terms[source], row, strict=True):
                columns.setdefault((name, term), []).append(int(position))
        return columns

    def apply(self, data: Any, **given: Any) -> Self:
        """These parameters on other data, with no refit.

        Every cluster of `data` gets weights from its own rows there. The log-likelihood and
        residuals are those of `data`; the estimates and their covariance stay as they are.
        """
        model = self.model._on(NewData(self.model._recipe, data, given).design())
        with numerics():
            fit = replace(model._evaluate(self._fit, self._run.seed), covariance=self._covariance)
        fits = {self.n_components: fit}
        run = replace(self._run, fits=fits, skipped={}, cv={}, remarks=[], applied=True)
        return type(self)(model, run, self.n_components)

    def remove_data(self) -> None:
        """Forget the rows of the fit. The summary, tests and predictions for new data remain.

        Group labels, sizes and weights, factor levels and transforms' states are kept.
        """
        # Every candidate's covariance is made first, since it cannot be made later.
        fits = {
            k: replace(c._fit, covariance=c._covariance, resp=None)
            for k, c in self.candidates.items()
        }
        self._run, self._fit = replace(self._run, fits=fits), fits[self.n_components]
        super().remove_data()

    bootstrap = resampling.bootstrap
    test_components = resampling.test_components
    plot_pi = plots.plot_pi
    plot_selection = plots.plot_selection
    plot_convergence = plots.plot_convergence

    def _facts(self) -> Pairs:
        facts = [("Components:", str(self.n_components)), ("Method:", self._run.method)]
        return [*facts, ("Covariance Type:", self.cov_type)]

    def _tables(self, alpha: float) -> list[Table]:
        layout, frame, tables = self._layout, self._estimates(alpha), []
        at = layout.positions
        for k, share in enumerate(self._fit.shares):
            block = frame.iloc[np.r_[at.coef[k], at.shape[k]]].set_axis(
                layout.terms + layout.shapes
            )
            if len(block):
                title = f"Component {k + 1} ({share:.1%} of the rows)"
                tables.append(estimates_table(block, title, len(layout.shapes)))
        if layout.common:
            tables.append(
                estimates_table(
                    frame.iloc[at.common].set_axis(layout.common), "Common to all components"
                )
            )
        if layout.weight_blocks:
            title = (
                "Weights: logits against component 1"
                if layout.logit
                else "Dirichlet parameters (log alpha)"
            )
            tables.append(estimates_table(frame.iloc[layout.n_regression :], title))
        if len(self._run.fits) > 1:
            tables.append(selection_table(self.selection, self.n_components, self._run.criterion))
        return tables

    def _notes(self) -> list[Note]:
        return notes.of_mixture(self)


class GlobalMixtureResults(MixtureResults):
    """The results of `GlobalMixture.fit`."""

    _title = "Global Mixture Regression Results"

    @property
    def concomitant_coef(self) -> pd.DataFrame:
        """The weights' logits against the first component, terms x components."""
        return self._by_component(self._params.gamma, list(self._layout.weight_terms))


class LatentMixtureResults(MixtureResults):
    """The results of `LatentMixture.fit`.

    Components are numbered from 1 by rising mean linear predictor.

    Examples
    --------
    >>> from lmmformula import LatentMixture, datasets
    >>> data = datasets.load_sacramento()
    >>> results = LatentMixture.from_formula(
    ...     "np.log(price) ~ np.log(sqft)", data, groups="zip", n_components=2
    ... ).fit()
    >>> results.posterior_pi.loc["z95823"].round(2).tolist()
    [1.0, 0.0]
    >>> results.predict_quantile([0.1, 0.9], {"sqft": 1500, "zip": "z95823"}).round(1)
    q   0.1   0.9
    0  11.8  12.5
    """

    _title = "Latent Mixture Regression Results"

    @property
    def boundary(self) -> str | None:
        """``"zero"`` or ``"infinity"`` if the total of alpha is at that limit, else None."""
        return {"grouped": "zero", "independent": "infinity"}.get(self._fit.mixing)

    @property
    def dirichlet_coef(self) -> pd.DataFrame:
        """The coefficients of log alpha, terms x components. It has no rows at K = 1."""
        frame = self._by_component(self._params.gamma, list(self._layout.weight_terms))
        return frame if self.n_components > 1 else frame.iloc[:0]

    @property
    def alpha(self) -> pd.DataFrame:
        """The Dirichlet parameters, groups x components. At K = 1 they are NaN."""
        with np.errstate(over="ignore"):
            alpha = np.exp(self._by_group(self._fit.log_alpha))
        return alpha if self.n_components > 1 else alpha * np.nan

    def posterior_pi_interval(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed posterior intervals of each group's weights, given the parameters.

        Returns
        -------
        pandas.DataFrame
            Groups x ("lower" or "upper", component), so ``["lower"]`` is shaped as `posterior_pi`.
        """
        check_alpha(alpha)
        with numerics():
            bounds = self.model._weight_quantiles(
                self._fit, [alpha / 2, 1 - alpha / 2], self._run.seed
            )
        return pd.concat(
            {"lower": self._by_group(bounds[0]), "upper": self._by_group(bounds[1])}, axis=1
        )
