"""What results with one parameter vector supply to the methods that they share."""

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula.likelihood.names import Parameter, component_labels
from lmmformula.prediction.predictor import MixturePredictor
from lmmformula.records.covariance import Covariance
from lmmformula.records.specification import Specification


class Estimated(ABC):
    """A parameter vector, its covariance, and the predictions that it makes."""

    _spec: Specification

    @property
    @abstractmethod
    def _predictor(self) -> MixturePredictor: ...

    @property
    @abstractmethod
    def _covariance(self) -> Covariance: ...

    @property
    @abstractmethod
    def _parameters(self) -> list[Parameter]: ...

    @property
    def _vector(self) -> Array:
        return self._predictor.vector

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects. With multipliers, that in the first regression."""
        spec, effects = self._spec, self._spec.effects
        if not effects:
            raise AttributeError("This model has no random effects. Pass re_formula.")
        group = spec.layout(spec.candidates[0]).unpack(self._vector).group
        matrix = effects.matrix(group) * effects.multipliers(group)[spec.n_masses] ** 2
        return pd.DataFrame(matrix, list(effects.columns.names), list(effects.columns.names))

    @property
    def outer_effects(self) -> dict[str, pd.DataFrame]:
        """For each outer level, its groups' intercepts: the ``estimate``, and its ``se``.

        They are the posterior mean and standard deviation at the estimated parameters, as in
        lme4's ``ranef``. For intervals that allow for the parameters too, use `group_estimates`
        with ``by=``.
        """
        if (relations := self._spec.relations) is None or not relations.names:
            raise AttributeError("This model has no outer levels. Pass outer_groups.")
        shared = self._predictor.shared_effects
        return {name: shared.of_level(level) for level, name in enumerate(relations.names)}

    def _effects_by_group(self) -> pd.Series | pd.DataFrame:
        """The posterior means of the groups' random effects, labelled for the user."""
        if (posterior := self._predictor.effects) is None:
            raise AttributeError("This model has no random intercept. Pass random_intercept=True.")
        effects, labels = self._spec.effects, self._spec.labels
        if effects.has_terms:
            return pd.DataFrame(posterior.mean.T, labels, list(effects.columns.names), copy=True)
        columns = component_labels(len(posterior.scale))
        table = pd.DataFrame(np.outer(posterior.mean, posterior.scale), labels, columns)
        table.iloc[:, : self._spec.n_masses] = 0.0
        return table.iloc[:, -1].rename("intercept") if effects.is_shared else table

    @property
    def _names(self) -> list[str]:
        return [parameter.name for parameter in self._parameters]
