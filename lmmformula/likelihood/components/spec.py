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
    """One kind of component: its distribution, and the columns that have its own coefficients."""

    distribution: Distribution
    columns: Columns  # those with coefficients of its own
    positions: tuple[int, ...]  # of those columns in the design
    common_shape: bool = False

    @property
    def is_mass(self) -> bool:
        """Return whether this kind is a point mass, and not a regression."""
        return isinstance(self.distribution, PointMass)

    @property
    def own(self) -> Own:
        """Return the description from which such a component's own parameters are named."""
        return Own(
            columns=self.columns,
            shapes=tuple(self.distribution.family.shape_names),
            common_shape=self.common_shape,
            is_mass=self.is_mass,
            spread_power=0 if self.is_mass else self.distribution.spread_power,
        )

    def is_like(self, other: "ComponentSpec") -> bool:
        """Return whether the two kinds have the same columns and distribution."""
        return self.positions == other.positions and self.distribution.is_like(other.distribution)


def batches(kinds: Sequence[Kind], n_components: int) -> list[tuple[Kind, slice]]:
    """Return each of `kinds` paired with the slice of the components that are of that kind.

    Each kind has one component, and the last has all the rest of the `n_components`.
    """
    last = len(kinds) - 1
    return [(kind, slice(k, n_components if k == last else k + 1)) for k, kind in enumerate(kinds)]


def kind_of_each(n_kinds: int, n_components: int) -> list[int]:
    """Return each component's kind, from 0: one of each in turn, and the rest of the last kind."""
    return [min(k, n_kinds - 1) for k in range(n_components)]
