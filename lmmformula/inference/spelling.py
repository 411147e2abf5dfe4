"""Find parameters and terms under the user's own spelling of their names."""

import ast
import contextlib
import re
from collections.abc import Collection

from lmmformula.design.syntax import QUOTED, skeleton_of


def _canonical(name: str) -> list[tuple[str, str]]:
    """Return a parameter's name in a standard form: each factor's code as Python would write it,
    with its level.
    """
    parts = []
    for span in re.finditer("[^:]+", skeleton_of(name)):
        code, level, _ = re.split(r"(\[[^\[]*\]$|$)", name[slice(*span.span())].strip(), maxsplit=1)
        code = re.sub(r"`|^([\w.]*)\{(.*)\}$", r"\1\2", code)
        with contextlib.suppress(SyntaxError):
            code = ast.unparse(ast.parse(code))
        parts.append((code if QUOTED.search(code) else "".join(code.split()), level))
    return parts


def respelt(word: str, names: Collection[str]) -> str:
    """Return the one of `names` that `word` spells in another way, as I(x**2) does I(x ** 2); or
    else `word`.
    """
    if word in names:
        return word
    wanted = _canonical(word)
    found = [name for name in names if _canonical(name) == wanted]
    return found[0] if len(found) == 1 else word


def aliased(text: str, alias: dict[str, str]) -> str:
    """Return the constraint `text` with each parameter's name replaced by its alias.

    patsy would take the first name that fits, so that comp1.x would hide comp1.x2.
    """
    longest_first = "|".join(map(re.escape, sorted(alias, key=len, reverse=True)))
    exact = re.compile(rf"(?:{longest_first})(?![\w.(\[]|\s*:)")
    other = re.compile(r"[^\W\d][\w.]*(\s*:\s*[\w.]+)*")
    done = ""
    while text:
        if name := exact.match(text) or other.match(skeleton_of(text)):
            end = name.end()
            done += alias[respelt(text[:end], alias)]
        else:
            end = re.match(r"(?s)[\d.]+([eE][-+]?\d+)?|.", text).end()  # type: ignore[union-attr]
            done += text[:end]
        text = text[end:]
    return done
