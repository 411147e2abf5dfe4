"""A second Python process, which compiles into the cache what a first fit will need later.

numba compiles under one lock, so threads cannot share that work. The two processes have a temporary
folder, in which each leaves a file as its claim to the kernel that it is compiling. One that finds
a kernel claimed waits, and then loads it from the cache. Whatever goes wrong here, the fit's own
process compiles the kernel itself.

The second process runs this file as a script, so it imports only the standard library. Unlike
multiprocessing, that neither forks the user's process nor runs the user's script again.
"""

import gc
import importlib
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

SWITCH = "LMMFORMULA_SECOND_PROCESS"  # an environment variable; "0" forbids the process

# It starts at this many kernels missing from the cache. Fewer, as for a further family, are
# compiled before a new process has imported the package.
_MISSES = 3
_PATIENCE = 30.0  # seconds to wait for a claimed kernel, several times what the largest takes
_POLL = 0.02  # seconds


class _Partner:
    """The other process of the pair, as either of them sees it."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder  # of the claims; None while there is no other process
        self.seen_from = os.getpid()  # a forked child inherits this object, and must ignore it

    def note_miss(self, environment: Mapping[str, str]) -> None:
        """Take note that a kernel is missing from the cache that `environment` names."""

    def is_alive(self) -> bool:
        """Return whether the other process can still release its claims."""
        return True

    def part(self) -> None:
        """End the second process."""
        _leave(self.folder)

    def claim(self, name: str) -> Path | None:
        """Wait until the kernel `name` is free, and return the file that claims it, if any."""
        deadline = time.monotonic() + _PATIENCE
        while (folder := self.folder) is not None:
            try:
                (folder / name).touch(exist_ok=False)
            except FileExistsError:
                if time.monotonic() > deadline or not self.is_alive():
                    self.part()
                time.sleep(_POLL)
            except OSError:  # the second process removes the folder when it is done
                break
            else:
                return folder / name
        return None


class _Second(_Partner):
    """The second process as the fit's own sees it. It calls `main(job, folder)` of `module`."""

    def __init__(self, module: str, job: str) -> None:
        super().__init__(None)
        self._arguments = [module, job]
        self._misses = 0
        self._process: subprocess.Popen[bytes] | None = None
        self._is_over = False
        self._lock = threading.RLock()  # a thread may start it just as Ctrl-C ends the fit

    def note_miss(self, environment: Mapping[str, str]) -> None:
        with self._lock:
            self._misses += 1
            if self._misses == _MISSES and not self._is_over:
                try:
                    self._start(environment)
                except Exception:  # such as a sandbox that allows no processes
                    self.part()

    def _start(self, environment: Mapping[str, str]) -> None:
        """Start the process, with these variables added to our environment."""
        self.folder = Path(tempfile.mkdtemp(prefix="lmmformula-"))
        paths = [path for path in sys.path if isinstance(path, str) and os.path.isabs(path)]
        home = str(Path(__file__).parents[1])
        if home not in paths:
            paths.insert(0, home)
        flags = ["-P", "-B"] if sys.dont_write_bytecode else ["-P"]
        self._process = subprocess.Popen(
            [sys.executable, *flags, __file__, str(self.folder), *self._arguments, *paths],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env={**os.environ, **environment},
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )

    def is_alive(self) -> bool:
        process = self._process
        return process is not None and process.poll() is None

    def part(self) -> None:
        with self._lock:
            self._is_over = True
            process, self._process = self._process, None
            folder, self.folder = self.folder, None
        if process is not None:
            with suppress(OSError, subprocess.TimeoutExpired):
                process.kill()
                process.communicate(timeout=1.0)
        if folder is not None:
            shutil.rmtree(folder, ignore_errors=True)


_partners: list[_Partner] = []  # if fits overlap in threads, only the first's is used


def _partner() -> _Partner | None:
    """Return the process with which this one shares the compiling, if there is one."""
    return next((each for each in list(_partners) if each.seen_from == os.getpid()), None)


def _may_start() -> bool:
    """Return whether this is a plain Python that is no one's worker, and the user allows it."""
    # In a frozen or embedding program, sys.executable would start that program again.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    is_frozen = getattr(sys, "frozen", False)
    is_worker = multiprocessing.parent_process() is not None
    return is_python and not is_frozen and not is_worker and os.environ.get(SWITCH) != "0"


@contextmanager
def on_call(module: str, job: str) -> Iterator[None]:
    """Within this context, a cold cache starts a process that calls `module.main(job, folder)`.

    That function must pass the folder to `join`. The process ends with the context at the latest.
    """
    if not _may_start():
        yield
        return
    second = _Second(module, job)
    try:
        _partners.append(second)
        yield
    finally:
        second.part()
        _partners.remove(second)


def join(folder: Path) -> None:
    """In the second process, begin to share the compiling through this folder of claims."""
    _partners.append(_Partner(folder))


@contextmanager
def claimed(name: str, environment: Mapping[str, str]) -> Iterator[None]:
    """Wait while the other process compiles the kernel `name`, and then keep it from doing so.

    `environment` holds the variables that a new process needs to find the same cache.
    """
    claim = None
    try:
        if partner := _partner():
            partner.note_miss(environment)
            claim = partner.claim(name)
        yield
    finally:
        if claim is not None:
            with suppress(OSError):
                claim.unlink()


def give_up() -> None:
    """End the second process, because kernels cannot be passed through the cache."""
    if partner := _partner():
        partner.part()


def _leave(folder: Path | None) -> NoReturn:
    """Remove the folder of claims, and end this process at once, from any thread."""
    if folder is not None:
        shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def _serve(folder: Path, module: str, job: str, paths: list[str]) -> NoReturn:
    """Do the second process's job, or as much of it as is done while the first one lives."""
    # The pipe closes however the parent ends. It is moved off stdin, where on Windows a pending
    # read blocks the loading of libraries.
    pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def leave_with_parent() -> None:
        try:
            os.read(pipe, 1)
        finally:
            _leave(folder)

    try:
        threading.Thread(target=leave_with_parent, daemon=True).start()
        sys.path[:] = paths
        gc.disable()  # imports make many objects and little garbage
        main = importlib.import_module(module).main
        gc.freeze()
        gc.enable()
        main(job, folder)
    finally:
        _leave(folder)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), sys.argv[2], sys.argv[3], sys.argv[4:])
