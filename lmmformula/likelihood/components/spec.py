"""What a component is, apart from any data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

from lmmformula.families.distribution import Distribution
from lmmformula.families.mass import PointMass
from lmmformula.likelihood.names import Columns, Own

Kind = TypeVar("Kind")


@dataclass(frozen=True, kw_only=True)
class ComponentSpec:
    """One kind of component."""

    distribution: Distribution
    columns: Columns  # those with coefficients of its own
    positions: tuple[int, ...]  # of those columns in the design
    common_shape: bool = False

    @property
    def is_mass(self) -> bool:
        return isinstance(self.distribution, PointMass)

    @property
    def own(self) -> Own:
        return Own(
            columns=self.columns,
            shapes=tuple(self.distribution.family.shape_names),
            common_shape=self.common_shape,
            is_mass=self.is_mass,
            spread_power=0 if self.is_mass else self.distribution.spread_power,
        )

    def is_like(self, other: "ComponentSpec") -> bool:
        """Whether components of the two kinds could change places."""
        return self.positions == other.positions and self.distribution.is_like(other.distribution)


def batches(kinds: Sequence[Kind], n_components: int) -> list[tuple[Kind, slice]]:
    """Each kind with the components that are of it: one each, and all the rest for the last."""
    last = len(kinds) - 1
    return [(kind, slice(k, n_components if k == last else k + 1)) for k, kind in enumerate(kinds)]


def kind_of_each(n_kinds: int, n_components: int) -> list[int]:
    """The number of each component's kind."""
    return [min(k, n_kinds - 1) for k in range(n_components)]
