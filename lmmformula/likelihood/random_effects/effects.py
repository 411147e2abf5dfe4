"""What a model's random effects are: their columns, and the form of their covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from lmmformula._messages import quoted
from lmmformula._typing import Intercepts
from lmmformula.likelihood.names import Columns, Own, Parameter

_NONE, _INTERCEPT = Columns(), Columns(names=("Intercept",), terms=("Intercept",))


@dataclass(frozen=True, kw_only=True)
class RandomEffects:
    """A model without any has no columns, and the value is then false."""

    columns: Columns = _NONE
    covariance: Literal["full", "by_component"] = "full"

    @classmethod
    def of(cls, random_intercept: Intercepts) -> "RandomEffects":
        """From the argument of that name."""
        if isinstance(random_intercept, bool):
            return cls(columns=_INTERCEPT) if random_intercept else cls()
        if random_intercept != "by_component":
            raise ValueError(
                "random_intercept must be False, True or 'by_component', not "
                f"{quoted(random_intercept)}."
            )
        return cls(columns=_INTERCEPT, covariance="by_component")

    def __len__(self) -> int:
        return len(self.columns.names)

    @property
    def is_shared(self) -> bool:
        """Whether there are effects, and they move every component alike."""
        return bool(self) and self.covariance != "by_component"

    @property
    def width(self) -> int:
        """Of `Params.group`."""
        return len(self)

    def parameters(self, components: Sequence[Own]) -> list[Parameter]:
        owners = [k for k, own in enumerate(components, 1) if self and not own.is_mass]
        name = "sigma_group"
        return [
            Parameter(role="group", prefix="", component=k, label=name, term=name)
            for k in ([None] if self.is_shared else owners)
        ]
