"""What makes results pass for statsmodels' in table packages, with all its private names."""

import inspect
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import ContrastResults

from lmmformula._typing import Constraints

if TYPE_CHECKING:
    # statsmodels has no types, and a class derived from it would seem to have every attribute.
    class Wrapper: ...

    class Likelihood:
        def f_test(
            self,
            r_matrix: Constraints,
            cov_p: ArrayLike | None = None,
            invcov: ArrayLike | None = None,
        ) -> ContrastResults: ...

else:

    class Wrapper(ResultsWrapper):
        # These results carry their own labels. They derive from the wrapper only because table
        # packages look for it, so its forwarding is switched off.
        __getattribute__ = object.__getattribute__
        __dir__ = object.__dir__
        _results = property(lambda self: self)

    class Likelihood(LikelihoodModelResults, Wrapper):
        _use_t = False


def hide_from_stargazer(name: str) -> None:
    """Called by a property that is None without the data, as it is in statsmodels.

    stargazer computes with any such attribute that exists, and leaves its row out otherwise.
    """
    frame = inspect.currentframe()
    for _ in range(2):
        frame = frame and frame.f_back
    if frame and frame.f_globals.get("__name__", "").partition(".")[0] == "stargazer":
        raise AttributeError(f"{name} was removed with the data.")
