"""What the results of all four models share: fit statistics, the summary and storage."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar, cast

from lmmformula._messages import warn
from lmmformula._typing import File
from lmmformula.design import censoring, weights
from lmmformula.families import Family
from lmmformula.records.estimates import Estimates
from lmmformula.records.specification import Specification
from lmmformula.reporting import eform as exponentials
from lmmformula.reporting.notes.fit import Note, for_summary, on_data
from lmmformula.reporting.notes.power import on_power
from lmmformula.reporting.notes.related import relation_facts
from lmmformula.reporting.summary import Pairs, header_table
from lmmformula.reporting.tables import Summary, Table
from lmmformula.results import loading
from lmmformula.results.calibration import Calibration
from lmmformula.results.classes import WithoutClasses
from lmmformula.results.diagnostics import Diagnostics
from lmmformula.results.direct import DirectEstimates
from lmmformula.storage import archive, faithful

if TYPE_CHECKING:
    from lmmformula.models.base import Model

E = TypeVar("E", bound=Estimates)
MakeModel = Callable[[Specification, Any], Any]  # the model whose latest fit is those results


class Results(Diagnostics, Calibration, DirectEstimates, WithoutClasses, Generic[E]):
    """The methods that the results of every model have."""

    _title: ClassVar[str]
    model: Model[Any]  # for users and table packages; the results themselves never read it

    def __init__(self, spec: Specification, estimates: E, make_model: MakeModel) -> None:
        self._spec = spec
        self._estimates = estimates
        self._make_model = make_model
        self.model = make_model(spec, self)

    @property
    @abstractmethod
    def llf(self) -> float:
        """The log-likelihood."""

    @property
    @abstractmethod
    def n_params(self) -> int:
        """The number of parameters that AIC and BIC count."""

    @property
    @abstractmethod
    def converged(self) -> bool:
        """Whether the fit met its stopping rule."""

    @property
    @abstractmethod
    def n_components(self) -> int:
        """The number of components."""

    @abstractmethod
    def _tables(self, alpha: float, eform: bool) -> list[Table]: ...

    @abstractmethod
    def _notes(self) -> list[Note]: ...

    @abstractmethod
    def _facts(self) -> Pairs: ...

    @property
    def llf_mcse(self) -> float:
        """The Monte Carlo standard error of `llf`; 0 where it is exact."""
        return 0.0

    @property
    def family(self) -> Family:
        """The family, with any Box-Cox power as it was chosen; of listed components, the last's."""
        return self._spec.family

    @property
    def nobs(self) -> int:
        """The sample size: the number of rows used, or the sum of their frequencies."""
        return self._spec.nobs

    @property
    def n_groups(self) -> int | None:
        """The number of the model's groups, or None without any. See also `n_clusters`."""
        return None if self._spec.labels is None else len(self._spec.labels)

    @property
    def n_censored(self) -> int:
        """The number of observations that are censored, or known only as an interval."""
        return self._spec.n_censored

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 llf + 2 n_params; lower is better.

        Any sampling weights are scaled to sum to the effective sample size.
        """
        return self._spec.criterion("aic", self.llf, self.n_params)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, -2 llf + n_params log(nobs); lower is better.

        Any sampling weights are scaled to sum to the effective sample size.
        """
        return self._spec.criterion("bic", self.llf, self.n_params)

    @property
    def bic_groups(self) -> float:
        """BIC with the number of groups for the sample size, as R's lcmm has it."""
        if self._spec.labels is None:
            raise AttributeError("This model has no groups. Use bic.")
        return self._spec.criterion("bic_groups", self.llf, self.n_params)

    @property
    def sabic(self) -> float:
        """Sclove's adjusted BIC, with log((N + 2) / 24).

        N counts the groups for `GlobalMixture` with groups, as in lcmm, and otherwise the rows.
        """
        return self._spec.criterion("sabic", self.llf, self.n_params)

    @property
    def notes(self) -> list[str]:
        """Every note in full, the fit's warnings among them.

        The summary shortens those that ask nothing of the reader to one closing line.
        """
        return [note.text for note in (*self._notes(), *on_power(self._spec))] + on_data(self._spec)

    def _warn(self) -> None:
        for note in (*self._notes(), *on_power(self._spec)):
            if note.category is not None:
                warn(note.text, note.category)

    def __repr__(self) -> str:
        facts = f"{self._spec.recipe.response_name}, {self._spec.n_rows} rows, llf {self.llf:.2f}"
        return f"<{type(self).__name__}: {facts}>"

    def summary(
        self, alpha: float = 0.05, title: str | None = None, *, eform: bool = False
    ) -> Summary:
        """The fit, the estimates with their intervals, and notes.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - `alpha`.
        title : str, optional
            In place of the default title.
        eform : bool
            Show exp of each coefficient and of its interval, such as a rate ratio or an odds
            ratio, with the error by the delta method. The tests are unchanged, and so are
            ``sigma`` and the other shape parameters.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html``, ``as_latex`` or ``as_csv``.

        Examples
        --------
        >>> from lmmformula import RandomIntercept, datasets
        >>> sales = datasets.load_sacramento()
        >>> results = RandomIntercept.from_formula("beds ~ sqft", sales, groups="zip").fit()
        >>> results.summary().as_latex().splitlines()[0]
        '\\\\begin{center}'
        """
        spec = self._spec
        left = [("Dep. Variable:", spec.recipe.response_name)]
        right = [("No. Observations:", str(self.nobs))]
        if spec.n_censored or censoring.has(spec.recipe, *censoring.CENSORING, censoring.EVENT):
            right.append(("No. Censored:", str(spec.n_censored)))
        if spec.labels is not None and spec.sizes is not None:
            left.append(("Groups:", ", ".join(map(str, spec.labels.names))))
            right.append(("No. Groups:", str(len(spec.sizes))))
            right.append(("Group sizes:", f"{spec.sizes.min()} to {spec.sizes.max()}"))
            right += relation_facts(spec)
        left += [("Family:", spec.description), *self._facts()]
        if spec.weighting:
            left.append(("Weights:", weights.name_of(spec.recipe)))
        if {weights.SAMPLING, weights.GROUP} <= spec.recipe.inputs.keys():
            left.append(("", weights.name_of(spec.recipe, weights.GROUP)))
        if spec.weights_vary:
            left.append(("Weight scaling:", spec.recipe.weight_scaling))
        left.append(("Converged:", "Yes" if self.converged else "NO"))
        right += [("No. Parameters:", str(self.n_params)), ("Log-Likelihood:", f"{self.llf:.2f}")]
        right += [("AIC:", f"{self.aic:.2f}"), ("BIC:", f"{self.bic:.2f}")]
        header = header_table(title or self._title, left, right)
        tables = [header, *self._tables(alpha, eform)]
        notes = for_summary([*self._notes(), *on_power(spec)], on_data(spec))
        return Summary(tables, [exponentials.note(spec), *notes] if eform else notes)

    def _without_data(self) -> tuple[Specification, E]:
        return self._spec.without_data(), self._estimates

    def remove_data(self) -> None:
        """Forget the rows of the fit. The summary, tests and predictions for new data remain.

        Notes
        -----
        Group labels, sizes and mixing weights, factor levels and transforms' states are kept.
        """
        self._spec, self._estimates = self._without_data()
        self.model = self._make_model(self._spec, self)

    def save(self, path: File, remove_data: bool = False) -> None:
        """Write these results for `lmmformula.load`. A file is replaced atomically.

        Parameters
        ----------
        path : str, path or binary file
            Where to write.
        remove_data : bool
            Leave the rows of the fit out of the file. These results keep theirs.

        Raises
        ------
        ValueError
            If something that the formulas use cannot be stored whole. Nothing is then written.
        """
        if remove_data:
            faithful.check(self._spec)  # while there are rows to try
        archive.save(path, *self._without_data() if remove_data else (self._spec, self._estimates))

    @classmethod
    def load(cls, path: File | bytes, *, context: Mapping[str, object] | None = None) -> Self:
        """Open saved results, as `lmmformula.load` does.

        Parameters
        ----------
        path, context
            As in `lmmformula.load`.

        Returns
        -------
        results
            Of the class that was saved.
        """
        return cast(Self, loading.load(path, context=context))

    def __reduce__(self) -> tuple[Any, ...]:
        return loading.reduce(self._spec, self._estimates)
