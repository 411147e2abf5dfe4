"""The user's own functions, classes and modules as bytes, with all of cloudpickle's private names.

Code from the user's files is stored whole, since another process may not have them. Code from
installed packages is stored by name.
"""

import dis
import functools
import io
import operator
import os
import pickle
import pickletools
import re
import sys
import sysconfig
import types
import weakref
from collections.abc import Iterable
from pathlib import Path, PurePath
from typing import Any

import cloudpickle
import numba.extending
import numpy as np
from cloudpickle import cloudpickle as internals
from numba.np.ufunc.dufunc import DUFunc

# Saved files name the first two, so cloudpickle can hardly rename them.
MAKE_FUNCTION = "_make_function"
FILL_CLASS = "_class_setstate"
REDUCE_CLASS = "_dynamic_class_reduce"
REDUCE_FUNCTION = "_dynamic_function_reduce"  # a method of its Pickler

_INSTALLED = tuple(
    os.path.join(folder, "")
    for folder in (
        *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
        str(Path(np.__file__).parents[1]),
    )
)
_CACHED_FUNCTION = type(functools.cache(len))

# cloudpickle hands back the very class that this process saved, and would overwrite its methods.
_saved_classes: weakref.WeakSet[type] = weakref.WeakSet()


def is_own(module: types.ModuleType | None) -> bool:
    """Whether a module is the user's, and not one that is installed."""
    if module is None or module.__name__.partition(".")[0] == "lmmformula":
        return False
    if module.__name__ == "__main__":
        return True
    place = vars(module).get("__file__") or next(iter(vars(module).get("__path__", ())), None)
    if place is None:  # built in, or made at run time
        return module.__name__.partition(".")[0] not in sys.modules
    packaged = {"site-packages", "dist-packages"} & set(Path(place).parts)
    return not (packaged or place.startswith(_INSTALLED) or place.endswith((".so", ".pyd")))


def _own_imports(code: types.CodeType) -> list[str]:
    """The user's modules that this code imports when it runs."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    found = []
    for at, step in enumerate(steps):
        if step.opname == "IMPORT_NAME" and is_own(sys.modules.get(step.argval)):
            found.append(step.argval)
        elif step.opname == "IMPORT_NAME" and steps[at - 2].argval:
            found.append("." + step.argval)
    return found


class _LocalPickler(cloudpickle.Pickler):
    """Names whatever can be imported here, as pickle does. Code loses the path of its file."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):
            return self.dispatch_table[types.CodeType](value.replace(co_filename="<saved>"))
        reduced = super().reducer_override(value)
        if reduced is not NotImplemented and isinstance(value, types.FunctionType):
            _forget_paths(reduced)
        if reduced is not NotImplemented and isinstance(value, type):
            _saved_classes.add(value)
        return reduced


def _forget_paths(reduced_function: Any) -> None:
    module_globals = reduced_function[1][1]
    for key in ("__file__", "__path__"):
        module_globals.pop(key, None)


class _Pickler(_LocalPickler):
    """Of a user's module it keeps the attributes in `names`, to which it adds those in any code."""

    def __init__(self, file: io.BytesIO, names: set[str]) -> None:
        super().__init__(file)
        self.names = set(names)
        self.left_out: set[str] = set()
        self.folders: set[str] = set()  # of the user's code

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):
            self.names |= {*value.co_names, *(c for c in value.co_consts if isinstance(c, str))}
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, types.ModuleType) and is_own(value):
            return self._module(value)
        if callable(value) and is_own(home := sys.modules.get(getattr(value, "__module__", ""))):
            self._note_folder(vars(home))
            if isinstance(value, _CACHED_FUNCTION):
                return operator.getitem, ([value.__wrapped__], 0)
            if numba.extending.is_jitted(value):  # numba's own pickle holds the file's path
                return functools.partial(numba.jit, **value.targetoptions), (value.py_func,)
            if isinstance(value, DUFunc):
                return numba.vectorize, (vars(value)["__wrapped__"],)
        if isinstance(value, weakref.WeakKeyDictionary):  # singledispatch keeps its cache in one
            return weakref.WeakKeyDictionary, (dict(value),)
        is_file = isinstance(value, io.TextIOWrapper) and value not in (sys.stdout, sys.stderr)
        if is_file or (isinstance(value, PurePath) and value.is_absolute()):
            raise pickle.PicklingError("it refers to a file or folder of this machine")
        return super().reducer_override(value)

    def _function(self, function: types.FunctionType) -> Any:
        reduced = super().reducer_override(function)
        if reduced is NotImplemented and is_own(sys.modules.get(function.__module__)):
            reduced = getattr(self, REDUCE_FUNCTION)(function)
            _forget_paths(reduced)
        if reduced is NotImplemented:
            return reduced
        if is_own(sys.modules.get(function.__globals__.get("__name__", ""))):
            self._note_folder(function.__globals__)
            for name in _own_imports(function.__code__):
                raise pickle.PicklingError(
                    f"{function.__name__} imports your module {name!r} when it runs; move that "
                    "import to the top of the file"
                )
        return reduced

    def _class(self, kind: type) -> Any:
        reduced = super().reducer_override(kind)
        if reduced is NotImplemented and is_own(sys.modules.get(kind.__module__)):
            reduced = getattr(internals, REDUCE_CLASS)(kind)
            _saved_classes.add(kind)
        return reduced

    def _module(self, module: types.ModuleType) -> Any:
        self._note_folder(vars(module))
        public = {name for name in vars(module) if not name.startswith("__")}
        self.left_out |= public - self.names
        kept = {name: vars(module)[name] for name in sorted(public & self.names)}
        return types.ModuleType, (module.__name__,), kept

    def _note_folder(self, namespace: dict[str, Any]) -> None:
        folder = PurePath(namespace.get("__file__") or "").parent
        if folder.is_absolute() and folder.name:
            self.folders.add(str(folder))


class _Unpickler(pickle.Unpickler):
    def __init__(self, payload: bytes, *, elsewhere: bool) -> None:
        super().__init__(io.BytesIO(payload))
        self._elsewhere = elsewhere

    def find_class(self, module: str, name: str) -> Any:
        if self._elsewhere and is_own(sys.modules.get(module)):
            raise pickle.UnpicklingError(f"{name} could be opened only beside your {module!r}")
        found = super().find_class(module, name)
        if name == FILL_CLASS:
            return lambda kind, state: kind if kind in _saved_classes else found(kind, state)
        return found


def _mentions(payload: bytes, folder: str) -> bool:
    """In a string, or before a script's name in bytes, which may be a pickle within the pickle."""
    script = re.escape(os.fsencode(os.path.join(folder, ""))) + rb"[\w./\\-]+\.py"
    texts = (text for _, text, _ in pickletools.genops(payload) if isinstance(text, str))
    return bool(re.search(script, payload)) or any(folder in text for text in texts)


def dumps(value: object, names: Iterable[str]) -> bytes:
    """A pickle that is known to open without the user's files. The formulas use `names`."""
    wanted = set(names)
    while True:
        pickler = _Pickler(file := io.BytesIO(), wanted)
        pickler.dump(value)
        if not pickler.names & pickler.left_out:
            break
        wanted = pickler.names
    payload = file.getvalue()
    if any(_mentions(payload, folder) for folder in pickler.folders):
        raise pickle.PicklingError("it refers to a file or folder of this machine")
    _Unpickler(payload, elsewhere=True).load()
    return payload


def dumps_locally(value: object) -> bytes:
    """A pickle that may need the user's files to open, or to run."""
    _LocalPickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def loads(payload: bytes) -> Any:
    return _Unpickler(payload, elsewhere=False).load()


def holds_bytecode(payload: bytes) -> bool:
    """Bytecode does not carry over to another minor version of Python."""
    return MAKE_FUNCTION.encode() in payload
