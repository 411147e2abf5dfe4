"""The kernels' cache: it follows every source that a kernel uses, and a bad one costs only time."""

import os
import shutil
import subprocess
import sys
import time

import numba
import pytest
from helpers import ROOT

from lmmformula import _arrays, _cache

# A package with our cache and three modules: the kernel's file never changes.
FILES = {
    "__init__.py": "",
    "constant.py": "STEP = 1\n",
    "inner.py": """
from lmmformula._arrays import kernel
from lmmformula.constant import STEP
@kernel
def step(x): return x + STEP
""",
    "outer.py": """
from lmmformula import inner
from lmmformula._arrays import kernel
step = inner.step
@kernel
def twice(x): return step(step(x))
""",
    "by_address.py": """
import ctypes, numba
from lmmformula._arrays import c_function
def store(place): place[0] = 7
def stored():
    compiled = c_function(store, (numba.types.CPointer(numba.int64),))
    place = ctypes.c_int64()
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(compiled.address)(ctypes.addressof(place))
    return place.value
""",
    "several.py": """
import os, pathlib, time
from lmmformula import _second_process
from lmmformula._arrays import kernel
@kernel
def one(x): return x + 1
@kernel
def two(x): return x + 2
@kernel
def three(x): return x + 3
@kernel
def late(x): return x + 4
def early(): return one(0) + two(0) + three(0)
def main(job, folder):
    _second_process.join(folder)
    exec(job)
def announce():
    pathlib.Path("draft").write_text(str(os.getpid()))
    os.replace("draft", "pid")
def announced():
    while not os.path.exists("pid"):
        time.sleep(0.05)
    return int(pathlib.Path("pid").read_text())
def stall(then):
    # Stop where `late` is claimed, but not yet compiled.
    compile_late = late._compiler.compile
    late._compiler.compile = lambda *types: (announce(), then(), compile_late(*types))[-1]
    late(0)
""",
}


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "lmmformula"
    folder.mkdir()
    for name in ("_arrays.py", "_cache.py", "_progress.py", "_second_process.py"):
        shutil.copy(ROOT / "lmmformula" / name, folder)
    for name, text in FILES.items():
        (folder / name).write_text(text)
    return folder


def python(package, code, **variables):
    """Run `code` in a new process beside the package, which must succeed."""
    unset = ("NUMBA_CACHE_DIR", "LMMFORMULA_SECOND_PROCESS")
    env = {key: value for key, value in os.environ.items() if key not in unset}
    done = subprocess.run(
        [sys.executable, "-B", "-c", code],
        cwd=package.parent,
        env=env | variables,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done


def run(package, before=""):
    """The kernel's value, and how often the process said that it was compiling."""
    done = python(package, f"from lmmformula.outer import twice\n{before}\nprint(twice(0))")
    return int(done.stdout), done.stderr.count("compiling")


def test_a_change_in_a_file_that_a_kernel_calls_is_seen(package):
    assert run(package) == (2, 1)
    (package / "unused.py").write_text("STEP = 3\n")
    assert run(package) == (2, 0)
    (package / "constant.py").write_text("STEP = 5\n")
    assert run(package) == (10, 1)


def test_an_upgrade_under_a_running_process_leaves_no_old_code(package):
    upgrade = "open('lmmformula/constant.py', 'w').write('STEP = 5')"
    assert run(package, upgrade) == (2, 1)
    assert run(package) == (10, 1)


def test_a_damaged_cache_is_replaced(package):
    run(package)
    first, second = sorted(package.rglob("*.nbc"))
    content = bytearray(first.read_bytes())
    content[len(content) // 4] ^= 1
    first.write_bytes(content)
    second.write_bytes(b"")
    assert run(package) == (2, 1)
    assert run(package) == (2, 0)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits")
def test_a_full_disk_costs_only_time(package):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    assert run(package, full) == (2, 1)
    assert not list(package.glob("__pycache__/*"))


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr(_cache, "_unsaved", set())  # or `precompile` would warn in later tests
    namespace = {}
    exec("def add(a, b): return a + b", namespace)  # with no file, numba finds no cache folder
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(namespace["add"])
    assert _arrays.kernel(namespace["add"])(1, 2) == 3
    assert not _cache.is_keeping_kernels()


BOTH_KINDS = """
from lmmformula.by_address import stored
from lmmformula.outer import twice
from lmmformula._cache import is_keeping_kernels
print(twice(0), stored(), is_keeping_kernels())
"""


def test_a_c_function_is_cached_too(package):
    assert python(package, BOTH_KINDS).stdout == "2 7 True\n"
    again = python(package, BOTH_KINDS)
    assert (again.stdout, again.stderr) == ("2 7 True\n", "")


@pytest.mark.parametrize("chosen", ["", "elsewhere"])
def test_a_cache_that_can_no_longer_be_written_is_still_read(package, chosen):
    python(package, BOTH_KINDS, NUMBA_CACHE_DIR=chosen)
    # Permissions would not hold back a test that is run by root.
    read_only = "import numba.core.caching; numba.core.caching.CacheImpl._locator_classes = []"
    again = python(package, read_only + BOTH_KINDS, NUMBA_CACHE_DIR=chosen)
    assert (again.stdout, again.stderr) == ("2 7 True\n", "")
    assert "compiling" in python(package, BOTH_KINDS, NUMBA_CACHE_DIR="empty").stderr


# Mocks of a future numba. `before(call)` has every dispatcher make that call before it compiles.
FUTURE = """
import sys
import numba
from numba.core import caching, ccallback, dispatcher  # numba's own users of the cache come first
Impl, Dispatcher = caching.CompileResultCacheImpl, dispatcher.Dispatcher
def before(call):
    compile = Dispatcher.compile
    Dispatcher.compile = lambda self, sig: (call(self, sig), compile(self, sig))[1]
"""
CHANGES = {
    "no module": "sys.modules['numba.core.caching'] = None; del numba.core.caching",
    "no names": "del caching.CompileResultCacheImpl, caching.NullCache, caching.FunctionCache",
    "another constructor": "Impl.__init__ = lambda self, function, options: None",
    "no attribute": "del caching.CacheImpl.locator",
    "no methods": "del Impl.reduce, Impl.rebuild",
    "other methods": "Impl.reduce = Impl.rebuild = lambda self: None",
    "another result": "Impl.rebuild = lambda self, context, payload: ('a', 'pair')",
    "a new method": """
caching.NullCache.prepare = lambda self: None
before(lambda self, sig: self._cache.prepare())
""",
    "a new argument": """
caching.NullCache.load_overload = lambda self, sig, context, flags=None: None
before(lambda self, sig: self._cache.load_overload(sig, self.targetctx, flags=1))
""",
    "a checked class": "before(lambda self, sig: {caching.NullCache: 0}[type(self._cache)])",
    "a fixed cache": """
def once(self, cache):
    if "fixed" in vars(self):
        raise AttributeError("_cache")
    self.fixed = cache
Dispatcher._cache = property(lambda self: self.fixed, once)
""",
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_in_numbas_cache_costs_only_time(package, change):
    if change in ("another result", "other methods"):
        python(package, BOTH_KINDS)  # so that there is something to read
    printed = python(package, FUTURE + CHANGES[change] + BOTH_KINDS).stdout.split()
    assert printed[:2] == ["2", "7"]
    if change not in ("no methods", "a new method", "a new argument"):  # these raise nothing
        assert printed[2] == "False"


def test_kernels_refuse_to_run_as_plain_python(package):
    code = """
from lmmformula.by_address import stored
from lmmformula.outer import twice
for call in (stored, lambda: twice(0)):
    try:
        call()
    except RuntimeError as error:
        print(error)
"""
    assert python(package, code, NUMBA_DISABLE_JIT="1").stdout.count("NUMBA_DISABLE_JIT") == 2


@pytest.mark.parametrize("collects", [True, False])
def test_compiling_shows_on_a_bar_and_leaves_the_process_as_it_was(package, collects):
    code = f"""
import gc, multiprocessing, threading
from lmmformula._progress import progress_bar
from lmmformula.outer import twice
gc.enable() if {collects} else gc.disable()
with progress_bar({collects}, "Fitting") as bar:
    if bar is not None:
        bar.mininterval = 0
    twice(0)
    assert "compiling" not in str(bar)
print(multiprocessing.get_start_method(allow_none=True), gc.isenabled(), threading.active_count())
"""
    done = python(package, code)
    assert done.stdout == f"None {collects} 1\n"
    assert ("compiling part 1" in done.stderr) == ("compiling part 2" in done.stderr) == collects


def with_second_process(package, job, body, before="", **variables):
    """What `body` prints after three kernels have missed the cache, while `job` is on call."""
    code = f"""
import os, sys
from lmmformula import _second_process
from lmmformula.several import *
{before}
with _second_process.on_call("lmmformula.several", {job!r}):
    assert early() == 6
    {body}
"""
    scratch = package.parent / "scratch"
    scratch.mkdir(exist_ok=True)
    return python(package, code, TMPDIR=str(scratch), **variables).stdout.split()


LATE = "print(announced(), late(0), len(late.stats.cache_hits))"
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@posix
def test_a_claimed_kernel_is_awaited_and_the_second_process_ends_with_the_fit(package):
    job = "stall(lambda: time.sleep(1)); time.sleep(600)"
    pid, value, loaded = with_second_process(package, job, LATE)
    assert (value, loaded) == ("4", "1")
    assert not list(package.parent.glob("scratch/*"))
    with pytest.raises(ProcessLookupError):
        os.kill(int(pid), 0)


@pytest.mark.parametrize(
    ("then", "patience"), [("os._exit(1)", 600), ("time.sleep(600)", 0.5)], ids=["dies", "hangs"]
)
def test_the_fit_compiles_what_the_second_process_fails_to(package, then, patience):
    before = f"_second_process._PATIENCE = {patience}"
    assert with_second_process(package, f"stall(lambda: {then})", LATE, before)[1:] == ["4", "0"]


@posix
def test_the_second_process_leaves_with_a_parent_that_dies(package):
    with_second_process(package, "announce(); time.sleep(600)", "announced(); os._exit(0)")
    for _ in range(1200):  # the last thing that it does is to remove its folder
        if not list(package.parent.glob("scratch/*")):
            break
        time.sleep(0.05)
    assert not list(package.parent.glob("scratch/*"))


@pytest.mark.parametrize(
    "before",
    [
        "sys.frozen = True",
        "sys.executable = None",
        "sys.executable = os.path.abspath('application'); os.symlink('/bin/true', sys.executable)",
        "sys.executable = os.path.abspath('python-that-is-gone')",
        "os.environ['LMMFORMULA_SECOND_PROCESS'] = '0'",
        "import multiprocessing; multiprocessing.parent_process = object",
        "import numba.core.caching; numba.core.caching.CacheImpl._locator_classes = []",
        "one(0)",
    ],
    ids=["frozen", "embedded", "hosted", "gone", "off", "worker", "read-only", "few misses"],
)
@posix
def test_no_second_process_starts_where_it_is_unsafe_or_useless(package, before):
    body = "print(os.listdir('scratch'))"
    assert with_second_process(package, "time.sleep(600)", body, before) == ["[]"]
