"""Who is in which class, and how the classes differ in variables from outside the model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_alpha, some, warn
from lmmformula._numerics import numerics
from lmmformula._typing import ComponentLabel, Data, Scope
from lmmformula.design import formulas, weights
from lmmformula.design.outside import Outside, as_variables
from lmmformula.design.reading import Reading
from lmmformula.design.recipe import TERMS
from lmmformula.estimation.refits import Refits
from lmmformula.exceptions import ConvergenceWarning, DataWarning
from lmmformula.inference.bch import Correction, Estimate
from lmmformula.likelihood.names import component_labels, component_position
from lmmformula.records.specification import Specification
from lmmformula.reporting.notes.classes import on_correction, on_separation
from lmmformula.results.by_component import ByComponent
from lmmformula.results.class_tables import ClassRegressionResults, means_table

_STAND_IN = "unit_number_"  # a response, so that the terms are read as any formula's are


class WithoutClasses:
    """The refusals of a model whose clusters share no components."""

    _spec: Specification

    def _no_classes(self) -> str:
        why = "one regression" if self._spec.kind == "RandomIntercept" else "a fit for each cluster"
        return (
            f"{self._spec.kind} has {why}, and so no classes. Fit GlobalMixture or LatentMixture."
        )

    @property
    def classes(self) -> pd.Series:
        """Not supported: this model has no classes."""
        raise AttributeError(self._no_classes())

    def classification_table(self) -> pd.DataFrame:
        """Not supported: this model has no classes."""
        raise ValueError(self._no_classes())

    def class_means(self, columns: str | Sequence[str], data: Data) -> pd.DataFrame:
        """Not supported: this model has no classes.

        Parameters
        ----------
        columns, data
            As in a mixture's results.
        """
        raise ValueError(self._no_classes())

    def class_regression(self, formula: str, data: Data) -> ClassRegressionResults:
        """Not supported: this model has no classes.

        Parameters
        ----------
        formula, data
            As in a mixture's results.
        """
        raise ValueError(self._no_classes())


class Classes(ByComponent):
    """The unit is the group where a group has one label, and otherwise the row."""

    _refits: Refits

    def _of_units(self, purpose: str) -> pd.DataFrame:
        """The posterior probabilities, units x components."""
        spec, pi = self._spec, self._predictor.posterior_pi
        if spec.mixing.shares_label and pi is not None:
            return pd.DataFrame(pi.T, spec.labels, component_labels(len(pi)))
        spec.require_data(purpose)
        return self.predict_responsibilities()

    @property
    def classes(self) -> pd.Series:
        """The likeliest component of each group, for `GlobalMixture` with groups; else of each row.

        A ``groupby`` on it understates how classes differ. See `class_means`.
        """
        if self._spec.design is None and not self._spec.mixing.shares_label:
            raise AttributeError(
                "classes needs the rows that remove_data() removed. Use apply(data)."
            )
        return self._of_units("classes").idxmax(axis=1).rename("component")

    def _unit_weights(self) -> tuple[Array, Array]:
        """How many each unit counts for in the sample, and in the population."""
        spec, by_group = self._spec, self._spec.mixing.shares_label
        ones = np.ones(spec.n_units if by_group else spec.n_rows)
        if spec.weighting is None or (by_group and spec.weighting == weights.FREQUENCY):
            return ones, ones
        design = spec.require_data("classification_table")
        assert design.weights is not None
        if design.codes is not None and by_group and (survey := design.survey(spec.recipe)):
            return ones, survey.of_groups[np.unique(design.codes, return_index=True)[1]]
        return design.weights if spec.weighting == weights.FREQUENCY else ones, design.weights

    def classification_table(self) -> pd.DataFrame:
        """How surely units are classed: the table that journals ask for.

        Returns
        -------
        pandas.DataFrame
            By likeliest component: ``n``, the groups or rows; their ``share``; and their mean
            probability of each component. The last two use any sampling weights.

        Examples
        --------
        >>> from lmmformula import GlobalMixture, datasets
        >>> sales = datasets.load_sacramento()
        >>> results = GlobalMixture.from_formula(
        ...     "np.log(price) ~ np.log(sqft)", sales, groups="zip", n_components=2
        ... ).fit()
        >>> int(results.classification_table()["n"].sum())
        68
        """
        posterior, (counts, mass) = self._of_units("classification_table"), self._unit_weights()
        members = posterior.to_numpy().argmax(axis=1) == np.arange(posterior.shape[1])[:, None]
        index = pd.Index(posterior.columns, name="component")
        sizes = pd.DataFrame(
            {"n": (members @ counts).astype(int), "share": members @ mass / mass.sum()}, index
        )
        sums = pd.DataFrame(members * mass @ posterior.to_numpy(), index, posterior.columns)
        return sizes.join(sums.div(members @ mass, axis=0))

    def _outside(self, purpose: str) -> Outside:
        spec = self._spec
        if self._predictor.n_components == 1:
            raise ValueError(f"{purpose} compares classes, and this fit has only one component.")
        return Outside(spec.recipe, spec.require_data(purpose), spec.mixing.shares_label)

    def _is_of_groups(self, values: Array) -> bool:
        """Whether rows are the units, and these values of theirs belong to their groups."""
        codes = self._spec.require_data("This").codes
        if codes is None or self._spec.mixing.shares_label:
            return False
        by_group = pd.Series(values).groupby(codes)
        return bool(by_group.nunique().max() == 1 and by_group.count().max() > 1)

    def _correction(self, alone: bool, cautions: list[str]) -> tuple[Correction, Array]:
        """With the position of each of its units among the user's.

        A group's other rows say something of a variable of that group, even given a row's true
        class. So for such a variable, each row is assigned `alone`, by its own response.
        """
        spec, k = self._spec, self._predictor.n_components
        assigned = self.predict_responsibilities(marginal=alone).to_numpy().argmax(axis=1)
        correction = self._refits.correction(k, assigned)
        at, codes = spec.standardised.rows[correction.rows], spec.require_data("This").codes
        entropy = self._refits.estimates.candidates[k].entropy(spec.n_units)
        cautions += on_separation(correction, entropy)
        return correction, codes[at] if codes is not None and spec.mixing.shares_label else at

    def _warn_of(self, names: Sequence[str], cautions: list[str]) -> None:
        if inside := [n for n in names if n in self._spec.recipe.columns_of("response", *TERMS)]:
            cautions.append(
                f"{some(inside)} is in the model, and so helped to classify. The correction is for "
                "outside variables, and may be biased for this one."
            )
        for text in dict.fromkeys(cautions):
            warn(text, DataWarning)

    def class_means(
        self, columns: str | Sequence[str], data: Data, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The means of outside variables in each true class, corrected for misclassification.

        The method is Bolck, Croon and Hagenaars's. It takes it that, within a true class, a
        variable says nothing of how well a unit is classified. The errors allow for the fit's own,
        and are clustered as the fit's are, or else by group.

        Parameters
        ----------
        columns : str or list of str
            A factor gives the share of each of its levels. A missing value leaves its unit out of
            that variable alone.
        data : DataFrame
            Matched to the fit's groups by the column of their labels, or to its rows by its
            index. Columns that it shares with the fit must agree. A table that could be read in
            two ways is refused.
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        pandas.DataFrame
            By variable and component: ``estimate``, ``se``, ``lower``, ``upper``, and ``pvalue``
            for the test that all classes have the same mean. ``summary_col`` takes it too.

        Examples
        --------
        >>> from lmmformula import GlobalMixture, datasets
        >>> sales = datasets.load_sacramento()
        >>> results = GlobalMixture.from_formula(
        ...     "np.log(price) ~ np.log(sqft)", sales, groups="zip", n_components=2
        ... ).fit()
        >>> results.class_means("zip_km", sales).index.tolist()
        [('zip_km', 'comp1'), ('zip_km', 'comp2')]
        """
        check_alpha(alpha)
        outside = self._outside("class_means")
        k = self._predictor.n_components
        names = [str(name) for name in ([columns] if np.isscalar(columns) else columns)]
        if not names:
            raise ValueError("columns must name at least one column of data.")
        found, made, cautions = {}, dict[bool, tuple[Correction, Array]](), list[str]()
        for name, column in outside.columns(data, names).items():
            if column.isna().all():
                raise ValueError(f"{name!r} is missing for all the units of the fit.")
            alone = self._is_of_groups(column.to_numpy())
            with numerics():
                made[alone] = correction, at = made.get(alone) or self._correction(alone, cautions)
                for label, values in as_variables(column, name).items():
                    found[label] = (
                        correction.means(values[at]) if correction.is_possible else _unknown(k)
                    )
        self._warn_of(names, cautions)
        return means_table(found, alpha)

    def class_regression(
        self, formula: str, data: Data, *, eval_env: Scope = 0, reference: ComponentLabel = 1
    ) -> ClassRegressionResults:
        """The multinomial logit of the true class on outside variables, corrected as `class_means`.

        The classes stay those of the fit. To let variables help to find them, put those in
        ``concomitant`` or ``dirichlet`` instead.

        Parameters
        ----------
        formula : str
            One-sided, such as ``"~ age + C(sex)"``. A unit with a missing value is left out.
        data : DataFrame
            As in `class_means`.
        eval_env : int or mapping
            As in ``from_formula``.
        reference : int or str
            The class against which the others' log odds are given: its number, or its label.

        Returns
        -------
        ClassRegressionResults
        """
        outside = self._outside("class_regression")
        spec = self._spec
        try:
            against = component_position(reference, self._predictor.n_components)
        except ValueError as error:
            raise ValueError(f"reference: {error}") from None
        if not isinstance(formula, str) or formula.rpartition("~")[0].strip():
            raise ValueError(f"formula must be one-sided, such as '~ age', not {formula!r}.")
        counts = self._unit_weights()[0]
        caller = formulas.caller_names(eval_env, 1)
        variables = outside.for_formula(data, formula, caller)
        names = list(variables)
        table = pd.DataFrame({_STAND_IN: np.arange(len(counts))} | variables)
        recipe, design = formulas.from_formula(
            f"{_STAND_IN} ~ {formula.rpartition('~')[2]}",
            table,
            mixing=("concomitant", None),
            common=None,
            random=None,
            inputs={},
            subset=None,
            missing="drop",
            engine=spec.recipe.engine,
            caller=caller,
            reading=Reading(),
        )
        cautions: list[str] = []
        with numerics():
            alone = any(self._is_of_groups(table[name].to_numpy()) for name in names)
            correction, at = self._correction(alone, cautions)
            x = design.x[(np.cumsum(design.keep) - 1)[at[design.keep[at]]]]
            found = correction.logit(x, design.keep[at]) if correction.is_possible else None
        self._warn_of(names, cautions)
        if found is None and correction.is_possible:
            cautions.append(
                "The corrected logit has no maximum, as when some class has almost no units at "
                "some level of a variable. Merge levels, or use fewer terms."
            )
            warn(cautions[-1], ConvergenceWarning)
        found = found or _unknown((self._predictor.n_components - 1) * x.shape[1])
        nobs, errors = int(counts @ design.keep), self._refits.estimates.options.errors
        notes = [*cautions, on_correction(spec, errors, nobs)]
        return ClassRegressionResults(found, recipe.names["own"], nobs, notes, against)


def _unknown(size: int) -> Estimate:
    return Estimate(np.full(size, np.nan), np.full((size, 1), np.nan))
