"""What results with one parameter vector supply to the methods that they share."""

from abc import ABC, abstractmethod

from lmmformula._arrays import Array
from lmmformula.likelihood.names import Parameter
from lmmformula.prediction.predictor import ParametricPredictor
from lmmformula.records.covariance import Covariance
from lmmformula.records.specification import Specification


class Estimated(ABC):
    """A parameter vector, its covariance, and the predictions that it makes."""

    _spec: Specification

    @property
    @abstractmethod
    def _predictor(self) -> ParametricPredictor: ...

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
    def _names(self) -> list[str]:
        return [parameter.name for parameter in self._parameters]
