"""The compile options of the kernels, what happens while they compile, and their cache on disk.

numba's own cache watches only the file that defines a kernel, so it would run old code after a helper or a constant
changed elsewhere, and it raises on a damaged file or a full disk. It has no public hook for either, so kernels get
the cache below in its place.
"""

from __future__ import annotations

import ast
import gc
import hashlib
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property, partial
from importlib.util import resolve_name
from pathlib import Path
from types import FunctionType, SimpleNamespace
from typing import Any, TypeVar

import numba
from llvmlite.binding import Linkage
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from mtclm_stats.console import deferred_interrupts, note_compilation

F = TypeVar("F", bound=Callable[..., Any])

# Kernels allocate nothing, so they do without reference counting, which is slow to compile and to run.
_COMMON = {"error_model": "numpy", "nogil": True, "_nrt": False, "no_cfunc_wrapper": True}
# Sums may be reordered, which lets them vectorise; infinities keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}

_PACKAGE = __name__.partition(".")[0]
_SITE = Path(__file__).parents[__name__.count(".")]  # The folder that holds the package.
# For a part of one long kernel. As a function of its own, all that it calls would be compiled once more.
pasted = numba.njit(inline="always")


@cache
def _source_and_imports(path: Path) -> tuple[bytes, list[Path]]:
    """A file's text, and the package's own files that it imports."""
    source = path.read_bytes()
    package = ".".join(path.parent.relative_to(_SITE).parts)
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [module, *(f"{module}.{alias.name}" for alias in node.names)]
    stems = [_SITE.joinpath(*name.split(".")) for name in names if name.partition(".")[0] == _PACKAGE]
    return source, [
        file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py") if file.is_file()
    ]


@cache
def _fingerprint(defining_file: Path) -> bytes:
    """A digest of a file's source, and of all that it imports from the package, directly or not."""
    sources: dict[Path, bytes] = {}
    waiting = [defining_file]
    while waiting:
        path = waiting.pop()
        if path not in sources:
            sources[path], imported = _source_and_imports(path)
            waiting += imported
    # The running version counts too: after an upgrade, an open process has old modules beside the new files.
    version = getattr(sys.modules[_PACKAGE], "__version__", "")
    return hashlib.sha256(repr((version, [sources[path] for path in sorted(sources)])).encode()).digest()


class _Cache:
    """One file per signature and processor, sealed with a digest of its own content and of the sources.

    A file that is stale or damaged breaks the seal and is replaced. Whatever else goes wrong, the kernel is
    compiled. The public names are those that numba's dispatcher calls.
    """

    def __init__(self, function: Callable[..., Any], fingerprint: bytes) -> None:
        from numba.core.caching import CompileResultCacheImpl

        self._format = CompileResultCacheImpl(function)
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._fingerprint = fingerprint
        self.cache_path = self._format.locator.get_cache_path()

    def _path(self, signature: Any, codegen: Any) -> Path:
        target = (signature, codegen.magic_tuple(), sys.implementation.cache_tag)
        return Path(self.cache_path, f"{self._name}-{hashlib.sha256(repr(target).encode()).hexdigest()[:16]}.nbc")

    def _seal(self, path: Path, content: bytes) -> bytes:
        return hashlib.sha256(self._fingerprint + f"{numba.__version__} {path.name}".encode() + content).digest()

    def _read(self, path: Path) -> bytes | None:
        stored = path.read_bytes()
        seal, content = stored[:32], stored[32:]
        return content if seal == self._seal(path, content) else None

    @cached_property
    def was_filled(self) -> bool:
        """Whether it had a valid file, for any signature, when this was first asked."""
        with suppress(OSError):
            return any(map(self._read, Path(self.cache_path).glob(f"{self._name}-*.nbc")))
        return False

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            context.refresh()
            if content := self._read(self._path(signature, context.codegen())):
                return self._format.rebuild(context, pickle.loads(content))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            from numba.core.serialize import dumps

            if not self._format.check_cachable(compiled):
                return
            path = self._path(signature, compiled.codegen)
            content = dumps(self._format.reduce(compiled))
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(f".{uuid.uuid4().hex[:16]}.tmp")
            try:
                draft.write_bytes(self._seal(path, content) + content)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in Path(self.cache_path).glob(f"{self._name}-*.nbc"):
            path.unlink(missing_ok=True)


class _BetweenPasses(event.Listener):
    """Between two of the compiler's passes, tell the user of the wait, and act on a Ctrl-C that came meanwhile."""

    def __init__(self, deliver_interrupt: Callable[[], None]) -> None:
        self._deliver_interrupt = deliver_interrupt
        self._thread = threading.current_thread()

    def on_start(self, _: object) -> None:
        if threading.current_thread() is self._thread:  # A listener hears of every thread's passes.
            note_compilation()
            self._deliver_interrupt()

    def on_end(self, _: object) -> None:
        """The next start is soon enough."""


class _WithOwnCallees(Compiler):
    """Makes a kernel call its own copies of the functions that it uses.

    numba lets any loaded copy of the same name stand in, and the names depend on what a process compiled before. Copies
    may order a sum differently, so two processes that filled the cache together would disagree in the last digits.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        library = self.state.targetctx.codegen().create_library(_PACKAGE)
        with suppress(AttributeError):  # A numba that links otherwise.
            library.enable_object_caching()
            library._finalize_final_module = partial(self._hide_callees, library, library._finalize_final_module)
            self.state.library = library

    @staticmethod
    def _hide_callees(library: Any, finalize: Callable[[], None]) -> None:
        for function in library.get_defined_functions():
            if function.linkage == Linkage.linkonce_odr:  # LLVM's mark of a copy that another may replace.
                function.linkage = Linkage.internal
        finalize()


class _LinkedLibrary(JITCodeLibrary):
    """A helper's code, which is optimised and turned into machine code once, as a part of the kernel that calls it.

    numba would do both for the helper alone, and then again in each caller on the way up.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """It is asked only to write into that machine code."""
        return SimpleNamespace(set_env=lambda *_: None)


class _ForLinking(Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _LinkedLibrary(self.state.targetctx.codegen(), _PACKAGE)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """The compiler makes millions of objects that stay alive, which Python's collector would scan again and again."""
    if not gc.isenabled():  # By the user, or by another thread that will enable it again.
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def _compile_safely(compile_kernel: Callable[[Any], Any], signature: Any) -> Any:
    with (
        deferred_interrupts() as deliver,
        event.install_listener("numba:run_pass", _BetweenPasses(deliver)),
        _collector_paused(),
    ):
        return compile_kernel(signature)


def kernel(function: F) -> F:
    """Compile a function that Python calls."""
    compiled = numba.njit(fastmath=_REORDER, pipeline_class=_WithOwnCallees, **_COMMON)(function)
    if numba.config.DISABLE_JIT:
        return compiled
    compiled.compile = partial(_compile_safely, compiled.compile)  # Its first call with new types comes here.
    with suppress(Exception):  # No sources, no writable folder, or a numba that caches otherwise: compile every time.
        compiled._cache = _Cache(function, _fingerprint(Path(function.__code__.co_filename)))
    return compiled


_OF_HELPERS = {"no_cpython_wrapper": True, "pipeline_class": _ForLinking, **_COMMON}


def helper(function: F) -> F:
    """Compile a function that only kernels call, keeping the order of its arithmetic."""
    return numba.njit(fastmath=False, **_OF_HELPERS)(function)


def summing(function: F) -> F:
    """A helper whose sums may be reordered, as a kernel's."""
    return numba.njit(fastmath=_REORDER, **_OF_HELPERS)(function)


def inlined(function: F) -> F:
    """A helper for arithmetic inside a loop that is to vectorise.

    Reordering would undo its careful splits, so only fused multiply-adds are allowed.
    """
    return numba.njit(fastmath={"contract"}, forceinline=True, **_OF_HELPERS)(function)


def is_compiled(function: Any) -> bool:
    """Whether calling a kernel is likely to need no compiler."""
    return bool(numba.config.DISABLE_JIT or function.overloads or getattr(function._cache, "was_filled", False))


@cache
def as_python(compiled: Any) -> Callable[..., Any]:
    """A kernel or a helper as plain Python, which calls the others as plain Python too."""
    function = compiled.py_func
    scope = dict(function.__globals__)
    for name in function.__code__.co_names:
        if hasattr(scope.get(name), "py_func"):
            scope[name] = as_python(scope[name])
    return FunctionType(function.__code__, scope, function.__name__, function.__defaults__)
