"""The decorator for numba kernels."""

from __future__ import annotations

import gc
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache, cached_property, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager
from numba.core.registry import CPUDispatcher
from numba.core.types import Type


class _Part(JITCodeLibrary):
    """Code that is optimised, and turned into machine code, only as a part of its caller."""

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _PartCompiler(Compiler):
    def define_pipelines(self) -> list[PassManager]:
        self.state.library = _Part(self.state.targetctx.codegen(), "part")
        return super().define_pipelines()


class _PartDispatcher(CPUDispatcher):
    def get_call_template(self, args: Sequence[Type], kws: Mapping[str, Type]) -> object:
        """numba would compile it again for each constant that it is called with."""
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)


class _Kernel(CPUDispatcher):
    """numba finishes each function, and then again inside each of its callers. So compiled callers get a `_Part`."""

    @cached_property
    def part(self) -> CPUDispatcher:
        return _PartDispatcher(self.py_func, {}, self.targetoptions | {"no_cpython_wrapper": True}, _PartCompiler)

    @property
    def _numba_type_(self) -> Type:
        return self.part._numba_type_

    def compile(self, sig: object) -> object:
        with without_collection():
            return super().compile(sig)


def kernel(
    function: Callable[..., Any] | None = None, *, reorder: bool = False, fuse: bool = False, inline: bool = False
) -> Any:
    """Compile with numba, cached on disk where some folder is writable.

    `reorder` lets a sum run in several lanes. `fuse` lets a product and a sum be rounded as one. An `inline` kernel is
    fused too, and is always copied into its caller.

    numba checks only a kernel's own file for changes: one that uses another file needs `linked_kernel`.
    """
    if function is None:
        return partial(kernel, reorder=reorder, fuse=fuse, inline=inline)
    options = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "forceinline": inline}
    fastmath = {name for name, wanted in (("reassoc", reorder), ("contract", fuse or inline)) if wanted}
    compiled = _Kernel(function, {}, options | {"fastmath": fastmath or False})
    with suppress(RuntimeError):  # numba found no writable cache folder
        compiled.enable_caching()
    return compiled


@cache
def folder_digest(folder: Path) -> str:
    """Of the source files in it, and of those here that any kernel may use."""
    files = [*sorted(folder.glob("*.py")), Path(__file__), Path(__file__).with_name("elementary.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:15]


def linked_kernel(function: Callable[..., Any] | None = None, **options: bool) -> Any:
    """A `kernel` that is compiled anew when any file beside it changes, since its cache is named after them all."""
    if function is None:
        return lambda decorated: linked_kernel(decorated, **options)
    function.__qualname__ += f"_{folder_digest(Path(function.__code__.co_filename).parent)}"
    return kernel(function, **options)


@contextmanager
def without_collection() -> Iterator[None]:
    """numba makes millions of objects as it compiles, and looking for cycles among them takes a fifth of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
