"""The kernels' cache: it follows every source that a kernel uses, and a bad one costs only time."""

import os
import shutil
import subprocess
import sys

import numba
import pytest
from helpers import ROOT

from lmmformula import _arrays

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
}


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "lmmformula"
    folder.mkdir()
    for name in ("_arrays.py", "_cache.py"):
        shutil.copy(ROOT / "lmmformula" / name, folder)
    for name, text in FILES.items():
        (folder / name).write_text(text)
    return folder


def run(package, before=""):
    """The kernel's value, and how often the process said that it was compiling."""
    code = f"from lmmformula.outer import twice\n{before}\nprint(twice(0))"
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-B", "-c", code],
        cwd=package.parent,
        env=env,
        capture_output=True,
        text=True,
        check=True,
    )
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


def test_kernels_compile_where_no_cache_can_be_written():
    namespace = {}
    exec("def add(a, b): return a + b", namespace)  # with no file, numba finds no cache folder
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(namespace["add"])
    assert _arrays.kernel(namespace["add"])(1, 2) == 3
