"""Opening what was saved."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from lmmformula._typing import File
from lmmformula.records.estimates import Estimates
from lmmformula.records.specification import Kind, Specification
from lmmformula.storage import archive

if TYPE_CHECKING:
    from lmmformula.results.intercept import RandomInterceptResults
    from lmmformula.results.latent_and_global import GlobalMixtureResults, LatentMixtureResults
    from lmmformula.results.local import LocalMixtureResults

# Each model enters here what makes its results, or the model alone, from what was saved.
RESTORERS: dict[Kind, Callable[[Specification, Estimates | None], Any]] = {}


def load(
    path: File | bytes, *, context: Mapping[str, object] | None = None
) -> LatentMixtureResults | GlobalMixtureResults | LocalMixtureResults | RandomInterceptResults:
    """Open results that ``results.save`` wrote.

    Only open files from a source that you trust: they hold formulas, which run code.

    Parameters
    ----------
    path : str, path, binary file or bytes
    context : mapping, optional
        Your own functions by their names in the formula, and your own family as ``"family"``,
        in place of the saved copies. Needed only where those were saved by another Python.
        Of listed components, the last one's family is ``"family"``, and any that differs from it
        ``"family1"``, ``"family2"`` and so on.

    Returns
    -------
    results
        Of the class that was saved.

    Examples
    --------
    >>> import io, lmmformula
    >>> data = lmmformula.datasets.load_sacramento()
    >>> results = lmmformula.RandomIntercept.from_formula("beds ~ sqft", data, groups="zip").fit()
    >>> results.save(file := io.BytesIO())
    >>> lmmformula.load(file).llf == results.llf
    True
    """
    spec, estimates = archive.read(path, context or {})
    return RESTORERS[spec.kind](spec, estimates)


load.__module__ = "lmmformula"


def reduce(spec: Specification, estimates: Estimates | None) -> tuple[object, tuple[bytes]]:
    """A pickle holds the same archive as a file, and names nothing but `lmmformula.load`.

    Code that `save` would refuse, because it needs the user's files, is still good for a copy or
    a worker on this machine.
    """
    try:
        content = archive.as_bytes(spec, estimates)
    except ValueError:
        content = archive.as_bytes(spec, estimates, portable=False)
    return load, (content,)
