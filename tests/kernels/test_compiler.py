"""The cache, in fresh processes, on a tiny package that is laid out like ours and has a copy of compiler.py."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.slow

FILES = {
    "__init__.py": "__version__ = '1'",
    "base.py": "BASE = 100",
    "unrelated.py": "",
    "core/__init__.py": "",
    "core/constants.py": "from ..base import BASE\nSHIFT = BASE + 20",
    "core/kernels/__init__.py": "",
    "core/kernels/inner.py": "from tiny.core.kernels.compiler import helper\n@helper\ndef scale(x): return 3 * x",
    "core/kernels/outer.py": (
        "from tiny.core.constants import SHIFT\nfrom tiny.core.kernels.compiler import kernel\n"
        "from tiny.core.kernels.inner import scale\n@kernel\ndef total(x): return scale(x) + SHIFT"
    ),
}
REPORT = "print(total(1), 'cached' if hasattr(total, 'stats') and total.stats.cache_hits else 'fresh')"


class Package:
    def __init__(self, folder):
        self.folder, self.cache = folder, folder / "cache"
        (folder / "tiny/core/kernels").mkdir(parents=True)
        shutil.copy(ROOT / "mtclm_stats/kernels/compiler.py", folder / "tiny/core/kernels")
        for name, text in FILES.items():
            (folder / "tiny" / name).write_text(text)

    def edit(self, name, old, new):
        (self.folder / "tiny" / name).write_text(FILES[name].replace(old, new))

    def run(self, after="", **environment):
        code = "\n".join(["from tiny.core.kernels.outer import total", after, REPORT])
        environment = os.environ | {"NUMBA_CACHE_DIR": str(self.cache), "NUMBA_DISABLE_JIT": "0"} | environment
        done = subprocess.run(
            [sys.executable, "-B", "-c", code], cwd=self.folder, env=environment, capture_output=True, text=True
        )
        assert not done.stderr
        return done.stdout.strip()


@pytest.fixture
def package(tmp_path):
    return Package(tmp_path)


def test_the_cache_follows_every_source_and_heals(package):
    assert package.run() == "123 fresh"
    package.edit("core/kernels/inner.py", "3", "4")
    assert package.run() == "124 fresh"
    package.edit("base.py", "100", "200")
    assert package.run() == "224 fresh"
    (stored,) = package.cache.rglob("*.nbc")
    content = stored.read_bytes()
    start = content.index(b"ELF") if b"ELF" in content else len(content) // 4
    stored.write_bytes(content[:start] + bytes(500) + content[start + 500 :])  # Still a valid pickle.
    assert package.run() == "224 fresh"
    package.edit("unrelated.py", "", "# An edit.")
    assert package.run() == "224 cached"


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_leaves_nothing_behind(package):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert package.run(after=full) == "123 fresh"
    assert not [path for path in package.cache.rglob("*") if path.is_file()]


def test_without_a_writable_folder(package):
    blocked = package.folder / "tiny/core/kernels/__pycache__"
    blocked.write_text("A file, where a folder is needed.")
    assert package.run(**dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(blocked))) == "123 fresh"


def test_without_the_compiler(package):
    assert package.run(NUMBA_DISABLE_JIT="1") == "123 fresh" and not package.cache.exists()


# numba numbers its symbols. With one number for all, two versions of a helper get the same name.
SAME_SYMBOLS = "import itertools, numba; numba.core.bytecode.FunctionIdentity._unique_ids = itertools.repeat(1)"
LOAD_NAMESAKE = """
from tiny.core.kernels.compiler import helper

def scale(x): return 7 * x if x < 5 else scale(x - 1) * scale(x - 2)

scale.__module__ = __name__ = "tiny.core.kernels.inner"
scale = helper(scale)
scale.compile((numba.int64,))
"""


def test_a_cached_kernel_calls_its_own_callees_and_not_a_loaded_namesake(package):
    never_inlined = "3 * x if x < 5 else scale(x - 1) * scale(x - 2)"
    package.edit("core/kernels/inner.py", "3 * x", never_inlined)
    assert package.run(after=f"{SAME_SYMBOLS}\nprint(total(5))").splitlines() == ["228", "123 fresh"]
    assert package.run(after=f"{SAME_SYMBOLS}\n{LOAD_NAMESAKE}\nprint(total(5))").splitlines() == ["228", "123 cached"]


TERMINAL = "import sys; sys.stderr = sys.stdout; sys.modules['ipykernel'] = sys"


def test_compiling_is_announced_once_unless_progress_is_off(package):
    silent = "from mtclm_stats.console import progress_option\nwith progress_option(False): total(1.0)"
    assert package.run(after=f"{TERMINAL}\n{silent}\nsys.exit()") == ""
    announcement, result = package.run(after=TERMINAL).splitlines()
    assert "compiling" in announcement and result == "123 fresh"
    assert package.run(after=TERMINAL) == "123 cached"


INTERRUPT_IN_LLVM = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)

def interrupt(frame, event, _):
    if event == "call" and frame.f_code.co_name == "_raw_object_cache_notify":  # LLVM calls this through ctypes.
        sys.setprofile(None)
        signal.raise_signal(signal.SIGINT)

try:
    sys.setprofile(interrupt)
    total(1)
except KeyboardInterrupt:
    print("stopped", signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""


def test_ctrl_c_inside_llvm_stops_the_call_and_the_next_one_works(package):
    assert package.run(after=INTERRUPT_IN_LLVM).splitlines() == ["stopped True", "123 fresh"]
