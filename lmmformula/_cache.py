"""The cache of compiled kernels, with numba's private names.

numba's own stamps a kernel with that kernel's file alone, and pip leaves the cache in place. An
upgrade would then run old machine code under new Python. It also writes an index before the code
that it points to, and trusts whatever it reads back.
"""

import contextlib
import hashlib
import multiprocessing
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import scipy
from numba.core.caching import CompileResultCacheImpl, NullCache
from tqdm import tqdm

_ROOT = Path(__file__).parent
# Read at import, since an upgrade may replace the files under a running process.
_SOURCES = {
    ".".join(path.relative_to(_ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): (
        path.read_bytes()
    )
    for path in _ROOT.rglob("*.py")
    if path.is_file()
}
_IMPORT = re.compile(rf"^ *from ({_ROOT.name}[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
# NumPy and SciPy compute some of the kernels' constants.
_VERSIONS = [sys.version, *(library.__version__ for library in (llvmlite, numba, np, scipy))]
_DIGEST = hashlib.sha256().digest_size


@cache
def _imports(module: str) -> set[str]:
    """Our modules that this one takes names from."""
    return {
        inner if (inner := f"{package}.{name}") in _SOURCES else package
        for package, names in _IMPORT.findall(_SOURCES[module].decode())
        for name in re.findall(r"\w+", names)
    }


def _stamp(function: Callable[..., Any]) -> bytes:
    """A digest of every source that `function` can reach, through imports or its closure."""
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    reached = {each.__module__ for each in (function, *enclosed) if callable(each)}
    while further := set().union(*map(_imports, reached)) - reached:
        reached |= further
    sources = b"".join(_SOURCES[module] for module in sorted(reached))
    return hashlib.sha256(repr(_VERSIONS).encode() + sources).digest()


@cache
def _say_compiling() -> None:
    """Once a process, and not again in its workers."""
    if sys.stderr is not None and multiprocessing.parent_process() is None:
        with contextlib.suppress(OSError, ValueError):  # stderr may be full, or closed
            tqdm.write(
                "lmmformula is compiling its numerical code. That can take a minute, the first "
                "time after an install or an upgrade.",
                file=sys.stderr,
            )


class _Cache(NullCache):
    """A file for each signature: a checksum of the sources and the code, and then the code."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _locate(self, signature: Any, codegen: Any) -> tuple[Any, Path, bytes]:
        """numba's serialiser, the file, and the stamp. It raises if no folder is writable."""
        serialiser = CompileResultCacheImpl(self._function)
        key = repr((signature, codegen.magic_tuple(), sys.version_info[:2])).encode()
        name = f"{self._function.__module__}.{self._function.__qualname__}"
        path = Path(serialiser.locator.get_cache_path())
        path /= f"{name.partition('.')[2]}-{hashlib.sha256(key).hexdigest()[:16]}.nbc"
        return serialiser, path, key + _stamp(self._function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with contextlib.suppress(Exception):  # whatever is wrong, compiling cures it
            serialiser, path, stamp = self._locate(signature, context.codegen())
            content = path.read_bytes()
            if content[:_DIGEST] == hashlib.sha256(stamp + content[_DIGEST:]).digest():
                return serialiser.rebuild(context, pickle.loads(content[_DIGEST:]))
        _say_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):  # the kernel runs all the same
            serialiser, path, stamp = self._locate(signature, compiled.codegen)
            if not serialiser.check_cachable(compiled):
                return
            code = numba.core.serialize.dumps(serialiser.reduce(compiled))
            draft = path.with_name(uuid.uuid4().hex)  # other processes may be reading, or writing
            try:
                draft.write_bytes(hashlib.sha256(stamp + code).digest() + code)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)


def cached(compiler: Any, function: Callable[..., Any]) -> Any:
    """One of numba's dispatchers or C functions for `function`, with this cache."""
    compiler._cache = _Cache(function)
    return compiler
