"""What each parameter is, and its name."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np


class Parameter(NamedTuple):
    """The description of one parameter. Its name is made from this, and is never parsed."""

    role: Literal["own", "shape", "common", "covariance", "group", "extra", "extra_log", "mixing"]
    prefix: str  # "comp", "common", "dirichlet" or "concomitant"; empty if the name has none
    component: int | None  # numbered from 1
    label: str  # the design's column, or the name of a shape parameter
    term: str  # the formula's term that makes the column

    @property
    def is_coefficient(self) -> bool:
        """Return whether it multiplies a column, in a regression or in the mixing weights."""
        return self.role in ("own", "common", "mixing")

    @property
    def block(self) -> str:
        """Return the prefix with any component's number, such as ``comp2`` or ``common``."""
        return f"{self.prefix}{self.component or ''}"

    def qualified(self, label: str) -> str:
        """Return `label` marked as this parameter's own is, such as ``comp2.far`` or ``sigma2``."""
        return f"{self.block}.{label}" if self.prefix else f"{label}{self.component or ''}"

    @property
    def name(self) -> str:
        """Return the name that the user sees, such as ``comp2.far`` or ``sigma2``."""
        return self.qualified(self.label)


class Columns(NamedTuple):
    """The names of some of the design's columns, and of the term that makes each."""

    names: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()


class Own(NamedTuple):
    """The parameters of one component, other than shared coefficients."""

    columns: Columns
    shapes: tuple[str, ...]
    common_shape: bool = False  # its shapes are those of every component that has any
    is_mass: bool = False  # it has no linear predictor, and so no random intercept
    spread_power: int = 0  # its first shape to this power is a variance; 0 if it is no spread


def distinct_names(names: Sequence[str]) -> list[str]:
    """Return `names` made unique, by adding underscores to any that repeats an earlier one."""
    given = set(names)
    found = dict[str, None]()
    for name in names:
        free = name
        while free in found or (free != name and free in given):
            free += "_"
        found[free] = None
    return list(found)


def coefficients(
    role: Literal["own", "common", "mixing"], prefix: str, component: int | None, columns: Columns
) -> list[Parameter]:
    """Return a `Parameter` for the coefficient of each of `columns`, with distinct labels."""
    return [
        Parameter(role=role, prefix=prefix, component=component, label=name, term=term)
        for name, term in zip(distinct_names(columns.names), columns.terms, strict=True)
    ]


def shape_parameter(name: str, component: int | None = None) -> Parameter:
    """Return the `Parameter` for the shape `name` of a component, or of all of them if None."""
    return Parameter(role="shape", prefix="", component=component, label=name, term=name)


def component_labels(n_components: int) -> list[str]:
    """Return the labels ``comp1``, ``comp2`` and so on, for `n_components`."""
    return [f"comp{k + 1}" for k in range(n_components)]


def component_position(component: object, n_components: int) -> int:
    """Return the position, from 0, of the `component` that a user named by number or label.

    The numbers begin at 1, and the labels at ``comp1``. Anything else raises a ValueError.
    """
    labels = component_labels(n_components)
    is_number = isinstance(component, int | np.integer) and not isinstance(component, bool)
    label = f"comp{component}" if is_number else component
    if not isinstance(label, str) or label not in labels:
        raise ValueError(
            f"component must be a number from 1 to {n_components}, or a label such as "
            f"{labels[-1]!r}, not {component!r}."
        )
    return labels.index(label)
