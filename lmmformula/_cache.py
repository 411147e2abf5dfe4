"""The cache of compiled kernels, with numba's private names.

numba's own stamps a kernel with that kernel's file alone, and pip leaves the cache in place. An
upgrade would then run old machine code under new Python. It also writes an index before the code
that it points to, and trusts whatever it reads back.

numba may change its private names in any release. So every use of one is guarded, and if it fails,
the kernel is compiled without a cache.
"""

import gc
import hashlib
import pickle
import re
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import scipy

from lmmformula._progress import show_compiled, show_compiling
from lmmformula._second_process import claimed, give_up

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

# What is to be undone when numba has finished with the kernel that it has just asked for.
_until_compiled: ContextVar[ExitStack] = ContextVar("until_compiled")
_unsaved: set[str] = set()  # the names of the kernels that could not be cached


@cache
def _imports(module: str) -> set[str]:
    """Return the names of our modules that this one imports from."""
    return {
        inner if (inner := f"{package}.{name}") in _SOURCES else package
        for package, names in _IMPORT.findall(_SOURCES[module].decode())
        for name in re.findall(r"\w+", names)
    }


def _stamp(function: Callable[..., Any]) -> bytes:
    """Return a digest of every source that `function` can reach, by imports or its closure."""
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    reached = {each.__module__ for each in (function, *enclosed) if callable(each)}
    while further := set().union(*map(_imports, reached)) - reached:
        reached |= further
    sources = b"".join(_SOURCES[module] for module in sorted(reached))
    return hashlib.sha256(repr(_VERSIONS).encode() + sources).digest()


def _serialiser_class() -> Any:
    """Return numba's class that finds a function's cache folder, and turns its code into bytes.

    Its constructor raises if no folder is writable.
    """
    from numba.core.caching import CompileResultCacheImpl

    return CompileResultCacheImpl


def _chosen_folder() -> str:
    """Return the folder that the user has named as NUMBA_CACHE_DIR, or an empty string."""
    return str(numba.config.CACHE_DIR)  # type: ignore[attr-defined]


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Pause the garbage collector, whose vain searches take a tenth of the compiler's time."""
    was_enabled = gc.isenabled()
    try:
        gc.disable()
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Cache:
    """A file for each signature: a checksum of the sources and the code, and then the code.

    It stands in front of `inert`, the cache that numba gives an uncached function. Any call that
    it does not understand goes to that one, so that a change in numba costs only the caching.
    """

    def __init__(self, function: Callable[..., Any], inert: Any) -> None:
        self._function = function
        self._inert = inert
        self._name = f"{function.__module__}.{function.__qualname__}".partition(".")[2]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inert, name)

    def _identify(self, signature: Any, codegen: Any) -> tuple[str, bytes]:
        """Return the name of the signature's file, and the stamp that it must bear."""
        key = repr((signature, codegen.magic_tuple(), sys.version_info[:2])).encode()
        name = f"{self._name}-{hashlib.sha256(key).hexdigest()[:16]}.nbc"
        return name, key + _stamp(self._function)

    def _writable_folder(self) -> Path:
        """Return the folder in which numba would keep this kernel, or raise if there is none."""
        return Path(_serialiser_class()(self._function).locator.get_cache_path())

    def _readable_folders(self) -> Iterator[Path]:
        """Yield that folder, and then those that numba passes over if it cannot write to them.

        An image is often built by one user, and run by another or from a read-only disk.
        """
        with suppress(Exception):
            yield self._writable_folder()
        if chosen := _chosen_folder():
            yield from Path(chosen).glob("*")
        else:
            yield Path(self._function.__code__.co_filename).with_name("__pycache__")

    def _read(self, signature: Any, context: Any) -> Any:
        """Return the compiled kernel from its file, or None if that is absent, stale or damaged."""
        context.refresh()
        name, stamp = self._identify(signature, context.codegen())
        for folder in self._readable_folders():
            with suppress(Exception):  # whatever is wrong, compiling cures it
                content = (folder / name).read_bytes()
                if content[:_DIGEST] == hashlib.sha256(stamp + content[_DIGEST:]).digest():
                    serialiser = object.__new__(_serialiser_class())  # reading needs no folder
                    return serialiser.rebuild(context, pickle.loads(content[_DIGEST:]))
        return None

    def _write(self, signature: Any, compiled: Any) -> None:
        """Put the compiled kernel into its file, or raise."""
        serialiser = _serialiser_class()(self._function)
        name, stamp = self._identify(signature, compiled.codegen)
        path = self._writable_folder() / name
        if not serialiser.check_cachable(compiled):
            raise ValueError(f"{self._name} holds addresses that are valid only in this process.")
        code = numba.core.serialize.dumps(serialiser.reduce(compiled))
        draft = path.with_name(uuid.uuid4().hex)  # other processes may be reading, or writing
        try:
            draft.write_bytes(hashlib.sha256(stamp + code).digest() + code)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def _load(self, signature: Any, context: Any) -> Any:
        """Return the kernel, after waiting if the second process is compiling it, or else None."""
        if (compiled := self._read(signature, context)) is not None:
            return compiled
        show_compiling(self._name)
        until_compiled = _until_compiled.get()
        until_compiled.callback(show_compiled)
        until_compiled.enter_context(_collector_paused())
        self._writable_folder()  # raises if there is none, and a second process is then useless
        name, _ = self._identify(signature, context.codegen())
        until_compiled.enter_context(claimed(name, {"NUMBA_CACHE_DIR": _chosen_folder()}))
        return self._read(signature, context)

    def load_overload(self, *arguments: Any, **options: Any) -> Any:
        """Answer numba's request for a kernel, given its signature and the target context."""
        with suppress(Exception):
            if (compiled := self._load(*arguments, **options)) is not None:
                return compiled
        return self._inert.load_overload(*arguments, **options)

    def save_overload(self, *arguments: Any, **options: Any) -> Any:
        """Keep a kernel that numba has compiled, given its signature and the result."""
        try:
            self._write(*arguments, **options)
        except Exception:  # the kernel runs all the same
            _unsaved.add(self._name)
            give_up()
        return self._inert.save_overload(*arguments, **options)


def cached(dispatcher: Any, function: Callable[..., Any]) -> Any:
    """Return numba's `dispatcher` for `function`, with this cache if numba still allows it."""
    try:
        inert, compile_plainly = dispatcher._cache, dispatcher.compile

        def compile_with_cache(*arguments: Any, **options: Any) -> Any:
            with ExitStack() as stack:
                stack.callback(_until_compiled.reset, _until_compiled.set(stack))
                try:
                    return compile_plainly(*arguments, **options)
                except numba.core.errors.NumbaError:  # about the kernel, and not about the cache
                    raise
                except Exception:  # numba could not use the cache, or what it returned
                    dispatcher._cache = inert
                    _unsaved.add(function.__qualname__)
                    give_up()
                    return compile_plainly(*arguments, **options)

        dispatcher.compile = compile_with_cache
        dispatcher._cache = _Cache(function, inert)
    except Exception:
        _unsaved.add(function.__qualname__)
    return dispatcher


def is_keeping_kernels() -> bool:
    """Return whether every kernel that this process has compiled was also saved."""
    return not _unsaved
