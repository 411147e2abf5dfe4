"""From a factor's text to its code: which names are columns, and which calls keep a state."""

import ast
import builtins
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._messages import suggest
from lmmformula.design import frames
from lmmformula.design.factors import Factor, Scope
from lmmformula.design.transforms import is_stateful

_BACKTICKS = re.compile(r"('[^']*'|\"[^\"]*\")|`([^`]*)`")
_ARITHMETIC = ast.Add | ast.Sub | ast.Mult | ast.Pow | ast.Div
_SMOOTH = re.compile(
    r"I|Q|(log|exp)(2|10|1p|m1)?|sqrt|cbrt|square|power|abs|(arc)?(sin|cos|tan)h?"
    r"|center|scale|standardize|poly|bs|c[crs]|te"
)


def _is_smooth(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return bool(_SMOOTH.fullmatch(ast.unparse(node.func).rpartition(".")[2]))
    if isinstance(node, ast.BinOp):
        return isinstance(node.op, _ARITHMETIC)
    return isinstance(node, ast.Expression | ast.Name | ast.Attribute | ast.UnaryOp)


class Compiler(ast.NodeTransformer):
    """Turns factors' text into `Factor`s, and collects the columns and objects that they use."""

    def __init__(self, frame: frames.Frame, caller: Scope, transforms: Scope) -> None:
        self._frame, self._caller, self._transforms = frame, caller, transforms
        # Python normalises identifiers, so that ｍ２ in a formula arrives as m2.
        self._names = {unicodedata.normalize("NFKC", n): n for n in frame.names}
        self._names |= {name: name for name in frame.names}
        self.columns: dict[str, pd.Series] = {}
        self.context: dict[str, Any] = {}
        self._factor, self._smooth = Factor.lookup(""), True

    def compile(self, name: str, bare: bool) -> Factor:
        self._factor = factor = Factor(name=name, code="", columns={})
        text = _BACKTICKS.sub(lambda m: m.group(1) or f"Q({m.group(2)!r})", name)
        if name in self._names or (bare and name.partition(".")[0] not in self._names):
            text = f"Q({name!r})"
        factor.code = ast.unparse(self.visit(ast.parse(text.strip(), mode="eval")))
        if not factor.columns:
            raise ValueError(f"{name!r} in the formula uses no column of the data.")
        return factor

    def visit(self, node: ast.AST) -> Any:
        """Only smooth arithmetic gets float64. A comparison, say, sees a column as it is."""
        outer, self._smooth = self._smooth, self._smooth and _is_smooth(node)
        visited, self._smooth = super().visit(node), outer
        return visited

    def _column(self, name: str) -> ast.Name:
        name = self._names.get(name, name)
        if name not in self.columns:
            outside = name not in self._names and np.ndim(self._caller.get(name, 0)) == 1
            self.columns[name] = (
                frames.aligned(self._caller[name], self._frame, repr(name))
                if outside
                else self._frame.column(name)
            )
        alias = f"_{'' if self._smooth else 'c'}{list(self.columns).index(name)}"
        self._factor.columns[alias] = name
        return ast.Name(alias, ast.Load())

    def _object(self, node: ast.Name) -> Any:
        """What a name that is not a column stands for. The caller's own functions come first."""
        name, found = node.id, self._caller.get(node.id)
        shadows = name in self._transforms and (name in "CIQ" or not callable(found))
        if name in self._caller and not shadows:
            if isinstance(found, pd.DataFrame):
                raise ValueError(
                    f"{self._factor.name!r} reads the frame {name!r} directly. Put the column in "
                    "data, and write its name alone."
                )
            self.context[name] = found
            return found
        if name in self._transforms or hasattr(builtins, name):
            return self._transforms.get(name)
        hint = self._frame.why_absent(name) or suggest(name, self._transforms)
        raise ValueError(
            f"{name!r} in the formula is neither a column of data nor a name where from_formula "
            f"was called.{hint}"
        )

    def visit_Name(self, node: ast.Name) -> ast.AST:
        found = self._caller.get(node.id)
        is_vector = isinstance(found, pd.Series | np.ndarray | list) and np.ndim(found) == 1
        if node.id in self._names or (is_vector and len(found) == len(self._frame.index)):  # type: ignore[arg-type]
            return self._column(node.id)
        if isinstance(found, pd.Series) and self._frame.index.isin(found.index).all():
            return self._column(node.id)
        return self._named(node)

    def _named(self, node: ast.Name) -> ast.Name:
        self._object(node)
        return ast.Name("_exp10") if node.id == "exp10" and node.id not in self.context else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        return self._column(dotted) if dotted in self._names else self.generic_visit(node)

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        raise ValueError(f"{self._factor.name!r}: define the function beforehand, with a name.")

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise ValueError(f"{self._factor.name!r}: a power is written with **, as in I(x**2).")
        self.generic_visit(node)
        if isinstance(node.op, _ARITHMETIC):
            widen = ast.Constant(isinstance(node.op, ast.Mult | ast.Pow))
            node.left, node.right = (
                ast.Call(ast.Name("_operand"), [side, widen], [])
                for side in (node.left, node.right)
            )
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if ast.unparse(function) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if isinstance(function, ast.Name):
            node.func, found = self._named(function), self._object(function)
        else:
            node.func, found = self.visit(function), self._in_module(function)
        if not is_stateful(found):
            return node
        self._factor.states.append({})
        at = ast.Constant(len(self._factor.states) - 1)
        return ast.Call(ast.Name("_stateful"), [at, function, *node.args], node.keywords)

    def _in_module(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Attribute):
            return getattr(self._in_module(node.value), node.attr, None)
        return self.context.get(node.id) if isinstance(node, ast.Name) else None
