"""Read the text of formulas and constraints without being misled by brackets, quotes or spaces."""

import ast
import contextlib
import re
from collections.abc import Collection

_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")


def skeleton_of(text: str) -> str:
    """`text`, with quoted parts and the arguments of calls blanked out by underscores."""
    text = _QUOTED.sub(lambda match: "_" * len(match.group()), text)
    out, depth = "", 0
    for char in text:
        opens = char in "{[" or (char == "(" and (depth or re.search(r"\w\s*$", out)))
        depth += bool(opens)
        out += "_" if depth else char
        depth -= bool(depth and char in ")]}")
    return out


def _canonical(name: str) -> list[tuple[str, str]]:
    """Each factor as Python would write it, and its level as it stands."""
    parts = []
    for span in re.finditer("[^:]+", skeleton_of(name)):
        code, level, _ = re.split(r"(\[[^\[]*\]$|$)", name[slice(*span.span())].strip(), maxsplit=1)
        code = re.sub(r"`|^([\w.]*)\{(.*)\}$", r"\1\2", code)
        with contextlib.suppress(SyntaxError):
            code = ast.unparse(ast.parse(code))
        parts.append((code if _QUOTED.search(code) else "".join(code.split()), level))
    return parts


def respelt(word: str, names: Collection[str]) -> str:
    """The name that `word` spells in another way, as I(x**2) does I(x ** 2); or else `word`."""
    if word in names:
        return word
    wanted = _canonical(word)
    found = [name for name in names if _canonical(name) == wanted]
    return found[0] if len(found) == 1 else word
