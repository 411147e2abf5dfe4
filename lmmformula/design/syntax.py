"""Read formulas, and refuse those that would silently mean something else."""

import keyword
import re
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

from lmmformula.design.columns import quoted_name
from lmmformula.design.engines import ENGINE_ERRORS, ENGINES, Terms
from lmmformula.design.limits import NO_FIXED_EFFECTS

QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_MISTAKES = {
    r"\([^()]*\|": "A term such as (1 + x | g) goes in the main formula, after a '+'.",
    r"\|": "Leave out '|' and what follows it. Clusters, which flexmix names there, come from "
    "groups= alone. Where fixest would name a factor there, write dummies such as C(year): "
    + NO_FIXED_EFFECTS,
    r"\w\s*(\^|\*\*)|\(\s*\w+\s*\)\s*(\^|\*\*)": "In a formula, x^2 and x**2 mean just x. "
    "For a square, write I(x**2).",
    r"(?<![\w.])\.(?![\w.])": "'.' is not expanded. List the columns by name.",
    r"\boffset_": "Pass the offset as offset= or exposure=, not in the formula.",
    r"\bcbind_": "Write a binomial response as 'successes + failures ~ ...'.",
}


def skeleton_of(text: str) -> str:
    """`text`, with quoted parts and the arguments of calls blanked out by underscores."""
    text = QUOTED.sub(lambda match: "_" * len(match.group()), text)
    out, depth = "", 0
    for char in text:
        opens = char in "{[" or (char == "(" and (depth or re.search(r"\w\s*$", out)))
        depth += bool(opens)
        out += "_" if depth else char
        depth -= bool(depth and char in ")]}")
    return out


class RandomTerm(NamedTuple):
    """lme4's (terms | groups), with the groups of any further terms such as (1 | school)."""

    formula: str
    groups: list[str]  # several are written a:b
    is_diagonal: bool  # it has ||
    outer: tuple[list[str], ...] = ()

    @property
    def has_slopes(self) -> bool:
        """Whether its terms are other than an intercept alone."""
        return self.formula.strip("~ ") != "1"

    def for_groups(self, groups: list[str]) -> "RandomTerm":
        """The same intercepts, with `groups` as the model's own if they are one of the levels."""
        levels = [self.groups, *self.outer]
        if self.has_slopes or groups not in levels:
            return self
        return self._replace(groups=groups, outer=tuple(each for each in levels if each != groups))


def _random_terms(formula: str, match: re.Match[str]) -> list[RandomTerm]:
    """The terms that one `match` in the formula's skeleton stands for: a/b is a, and a:b."""
    cuts = [match.start(3) + at.start() for at in re.finditer("[:/]", match[3])]
    ends = [match.start(3) - 1, *cuts, match.end(3)]
    names = [formula[a + 1 : b].strip() for a, b in pairwise(ends)]
    names = [re.sub(r"^`(.*)`$|^Q\(['\"](.*)['\"]\)$", r"\1\2", name) for name in names]
    counts = [at + 1 for at, cut in enumerate(cuts) if formula[cut] == "/"] + [len(names)]
    terms = "~ " + formula[slice(*match.span(1))].strip()
    return [RandomTerm(terms, names[:count], match[2] == "||") for count in counts]


def split_random(formula: Any) -> tuple[Any, RandomTerm | None]:
    """The formula without its terms in lme4's spelling, and those terms.

    The groups are those with slopes, or else those that combine the most columns.
    """
    skeleton = skeleton_of(formula) if isinstance(formula, str) else ""
    inside = r"(?:[^()|]|\([^()|]*\))*"
    found = list(re.finditer(rf"(?<=[~+])\s*\(({inside})(\|\|?)([^()|]*)\)\s*(?=[-+]|$)", skeleton))
    if not found:
        return formula, None
    terms = [term for match in found for term in _random_terms(formula, match)]
    if len({frozenset(term.groups) for term in terms}) < len(terms):
        raise ValueError(
            f"formula={formula!r}: a model has one term such as (1 + x | g) for each level of "
            "groups. For uncorrelated effects write (1 + x || g)."
        )
    if sum(term.has_slopes for term in terms) > 1:
        raise ValueError(
            f"formula={formula!r}: only the innermost groups can have random slopes, and the other "
            "levels an intercept. Write, for instance, (1 + x | a:b) + (1 | a)."
        )
    own = max(terms, key=lambda term: (term.has_slopes, len(term.groups)))
    rest = formula
    for start, end in (match.span() for match in reversed(found)):
        rest = (rest[: start - 1] if skeleton[start - 1] == "+" else rest[:start] + " 1") + rest[
            end:
        ]
    return rest, own._replace(outer=tuple(term.groups for term in terms if term is not own))


def _checked(text: Any, argument: str) -> str:
    if not isinstance(text, str):
        raise TypeError(f"{argument} must be a formula in a string, not {type(text).__name__}.")
    skeleton = skeleton_of(text)
    for pattern, advice in _MISTAKES.items():
        for match in re.finditer(pattern, skeleton):
            name = match.group().rstrip("_")
            if not name.isalpha() or text[match.start() + len(name)] == "(":
                raise ValueError(f"{argument}={text!r}: {advice}")
    return skeleton


def _with_braces(text: str) -> str:
    """formulaic reads a chain of calls, x.groupby(g).shift(), only inside braces."""
    for match in reversed(list(re.finditer(r"[\w.]+", skeleton_of(text)))):
        start, end = match.span()
        if any(text[start + dot.start()] in ")]" for dot in re.finditer(r"_\.", match.group())):
            text = f"{text[:start]}{{{text[start:end]}}}{text[end:]}"
    return text


def spelt_in_call(name: str, engine: str) -> str:
    """A column's name as it is written inside a call such as C(), or after the bar of (1 | g)."""
    if name.isidentifier():
        return quoted_name(name) if keyword.iskeyword(name) else name
    is_plain = engine == "formulaic" and re.fullmatch(r"[\w.]([\w .%/-]*[\w.%])?", name)
    return f"`{name}`" if is_plain else quoted_name(name)


def spelt_as_factor(name: str, is_column: bool, engine: str) -> str:
    """The text that this engine parses as the one factor of that name.

    A factor's name has lost any backticks or braces with which it was written. It is a column's
    own name if `is_column`, and otherwise code.
    """
    spellings = [name, f"`{name}`" if is_column else f"{{{name}}}", name.replace("`", r"\x60")]
    for text in spellings:
        with suppress(ValueError):
            if Reader(engine).one_sided(f"~ 0 + {text}", "") == [(name,)]:
                return text
    return quoted_name(name)


class Reader:
    """Parses the formulas of one model, and remembers which factors are bare names."""

    def __init__(self, engine: str) -> None:
        self._engine = ENGINES[engine]
        self._braces = engine == "formulaic"
        self.bare: set[str] = set()

    def _terms(self, text: str, argument: str) -> Terms:
        if self._braces:
            text = _with_braces(text)
        try:
            terms, bare = self._engine.parse(" ".join(text.splitlines()).strip())
        except ENGINE_ERRORS as error:
            raise ValueError(
                f"{argument}: {text.strip()!r} could not be read ({str(error).splitlines()[0]}). A "
                "name with spaces or symbols is written as Q('my name'), "
                "and an expression inside I()."
            ) from None
        self.bare |= bare
        return terms

    def two_sided(self, text: str) -> tuple[list[str], Terms]:
        """The response's one or two factors, and the terms."""
        skeleton = _checked(text, "formula")
        cut = skeleton.find("~")
        if skeleton.count("~") != 1 or not text[:cut].strip() or not text[cut + 1 :].strip():
            raise ValueError(f"formula={text!r} must have the form 'y ~ x1 + x2'.")
        response = [term for term in self._terms(text[:cut], "formula") if term]
        if re.search(r"[-*/:]", skeleton[:cut]) or len(response) != skeleton[:cut].count("+") + 1:
            raise ValueError(
                f"formula={text!r}: arithmetic on the left of '~' must be wrapped, as in "
                "I(n - y). A binomial response is 'successes + I(trials - successes)'."
            )
        return [term[0] for term in response], self._terms(text[cut + 1 :], "formula")

    def one_sided(self, text: str, argument: str) -> Terms:
        cut = _checked(text, argument).rfind("~")
        if text[: max(cut, 0)].strip() or not text[cut + 1 :].strip():
            raise ValueError(f"{argument}={text!r} must be one-sided, such as '~ w' or '~ 1'.")
        terms = self._terms(text[cut + 1 :], argument)
        if not terms:
            raise ValueError(f"{argument}={text!r} has no terms. Write at least '~ 1'.")
        return terms

    def further(self, text: str, argument: str, has_intercept: bool) -> Terms:
        """A component's terms beyond the main formula's, which alone decides on the intercept."""
        terms = self.one_sided(text, argument)
        if has_intercept and () not in terms:
            raise ValueError(
                f"{argument}={text!r} cannot remove the main formula's intercept. List only the "
                "further terms, or write 0 in the main formula."
            )
        return [term for term in terms if term]

    def split_common(self, own: Terms, text: str) -> tuple[Terms, Terms]:
        """A term named in `text` is shared, whether or not the main formula has it too."""
        shared = self.one_sided(text, "common")
        written = re.search(r"(^|[~+])\s*1\s*(\+|$)", skeleton_of(text))
        if shared != [()] and (() in own or not written):
            shared = [term for term in shared if term]
        return [term for term in own if set(term) not in map(set, shared)], shared
