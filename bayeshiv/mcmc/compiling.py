"""Compile a log density and its gradient into the C callback that nutpie samples from.

`nutpie.compile_pymc_model` rewrites the graph and compiles its own wrapper in every process, which no cache saves:
9 s for a small model, and 30 s with 25 data arrays. Here the finished callback is cached on disk under a hash of the
graph, and the data reach it through one buffer, so other data of the same form need no compilation.
"""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cache
from itertools import count
from pickle import dumps

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from llvmlite import ir
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager
from numba.core.typing import Signature
from numba.cpython.mathimpl import is_finite
from numba.extending import intrinsic
from nutpie.compile_pymc import CompiledPyMCModel
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph import rewrite_graph
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import ancestors, toposort
from pytensor.link.numba.cache import NUMBA_CACHE_PATH, compile_numba_function_src
from pytensor.tensor import TensorVariable

from bayeshiv.numerics.compiled import without_collection
from bayeshiv.numerics.kernel_op import KernelOp, source_key
from bayeshiv.numerics.numpy_op import NumpyOp
from bayeshiv.progress import working
from bayeshiv.software import current_versions, source_digest

from .lowering.graphs import write_graph
from .lowering.writer import Array, Writer

type Inputs = dict[str, TensorVariable]
_DOUBLES = numba.types.CPointer(numba.float64)
_CALLBACKS: dict[str | None, CFunc] = {}
_LOCK = threading.Lock()
_SOURCE = """
def log_density(size, point, gradient, value, data):
    return evaluate(point, gradient, value, data)
"""
_COPY = """
def copy_point(size, _, point, out, data):
    for place in range(size):
        out[place] = point[place]
    return 0
"""


def placeholder(name: str, array: np.ndarray, fixed_shape: bool) -> TensorVariable:
    """The input that stands for an array, which is passed as float64 or int64."""
    shape = array.shape if fixed_shape else (None,) * array.ndim
    return pt.tensor(name, dtype="float64" if array.dtype.kind == "f" else "int64", shape=shape)


def as_inputs(numbers: Mapping[str, np.ndarray], free_shape: Collection[str]) -> tuple[Inputs, Inputs]:
    """A placeholder for each array, and the same with each array's own type."""
    inputs = {name: placeholder(name, array, fixed_shape=name not in free_shape) for name, array in numbers.items()}
    return inputs, {name: pt.neq(item, 0) if numbers[name].dtype == bool else item for name, item in inputs.items()}


def _buffer(arrays: list[np.ndarray]) -> np.ndarray:
    """Each array's start and shape; then the arrays."""
    words = [np.ravel(item.astype("float64" if item.dtype.kind == "f" else "int64")).view("int64") for item in arrays]
    starts = np.cumsum([sum(1 + item.ndim for item in arrays), *map(len, words)])
    directory = [number for start, item in zip(starts, arrays, strict=False) for number in (start, *item.shape)]
    return np.concatenate([np.array(directory, "int64"), *words])


def _unpacked(code: Writer, buffer: ir.Value, inputs: list[TensorVariable]) -> Iterator[Array]:
    """Each array in a `_buffer`."""
    directory, places = code.view(buffer, "int64", [sum(1 + item.ndim for item in inputs)]), count()
    for item in inputs:
        start, *shape = (directory.at([next(places)]) for _ in range(1 + item.ndim))
        yield code.view(code.builder.gep(directory.data, [start]), item.dtype, shape)


def _write_density(
    code: Writer, inputs: list[TensorVariable], density: TensorVariable, addresses: Sequence[ir.Value]
) -> ir.Value:
    """It gives 0, or else 1 for a point that nutpie is to reject."""
    point, gradient, value = (
        code.view(address, "float64", shape)
        for address, shape in zip(addresses, [inputs[0].type.shape] * 2 + [()], strict=False)
    )
    code.put(value, (), code.number(np.nan, "float64"))
    arrays = [point, *_unpacked(code, addresses[-1], inputs[1:])]
    found = write_graph(code, inputs, [density.astype("float64"), pt.grad(density, inputs[0])], arrays)
    for source, target in zip(found, (value, gradient), strict=True):
        with code.loops(target.shape) as index:
            code.put(target, index, number := source.at(index))
            code.require(is_finite(code.builder, number))
    return code.finish()


def _describe(op: Op) -> str:
    if isinstance(op, KernelOp):
        return f"{op._props()}{source_key(op.kernel)}"
    if isinstance(op, HasInnerGraph):
        return f"{op}{getattr(op, 'info', '')}{_graph_key(op.fgraph.inputs, op.fgraph.outputs)}"
    return f"{type(op).__qualname__}{op._props() if hasattr(op, '__props__') else op}"


def _software() -> str:
    """All beside the graph that decides the compiled code. numba's cache also holds this module's name."""
    sources = source_digest("compiling.py", "lowering/*.py", "kernel_op.py", "elementary.py")
    return f"{current_versions()}{sources}{__name__}"


def _graph_key(inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable], checks: str = "") -> str:
    """Equal only for the same computation under the same libraries."""
    digest = hashlib.sha256(f"{_software()}{checks}".encode())
    names = {item: f"{place}{item.type!r}".encode() for place, item in enumerate(inputs)}

    def name(item: TensorVariable) -> bytes:
        if item in names:
            return names[item]
        return repr(item.type).encode() + (
            item.data.tobytes() if isinstance(item.data, np.ndarray) else dumps(item.data)
        )

    for place, node in enumerate(toposort(outputs, inputs)):
        digest.update(_describe(node.op).encode() + b"".join(map(name, node.inputs)))
        names.update({item: f"{place}.{at}{item.type!r}".encode() for at, item in enumerate(node.outputs)})
    digest.update(b"".join(map(name, outputs)))
    return digest.hexdigest()


def _is_known(density: TensorVariable) -> bool:
    """Whether the graph's key covers all its code. It cannot see into a Python function or a user's operation."""
    ops = [node.op for node in toposort([density])]
    modules = (type(item).__module__ for op in ops for item in (op, getattr(op, "scalar_op", op)))
    inner = (output for op in ops if isinstance(op, HasInnerGraph) for output in op.fgraph.outputs)
    ours = all(module.startswith(("pytensor.", "pymc.", "bayeshiv.")) for module in modules)
    return ours and not any(isinstance(op, NumpyOp | FromFunctionOp) for op in ops) and all(map(_is_known, inner))


def _callback(inputs: list[TensorVariable], density: TensorVariable, key: str | None, checks: str) -> CFunc:
    reloads: list[Callable[[], object]] = []

    class Reloading(Compiler):
        def define_pipelines(self) -> list[PassManager]:
            self.state.reload_init = reloads
            return super().define_pipelines()

    def write(context: BaseContext, builder: ir.IRBuilder, _: Signature, addresses: Sequence[ir.Value]) -> ir.Value:
        """numba asks for this only if the disk cache has no callback."""
        stable = rewrite_graph(density, include=["canonicalize", "stabilize", checks])
        return _write_density(Writer(context, builder, reloads), inputs, stable, addresses)

    evaluate = intrinsic(lambda _, point, gradient, value, data: (numba.int64(point, gradient, value, data), write))
    function = compile_numba_function_src(_SOURCE, "log_density", {**globals(), "evaluate": evaluate}, cache_key=key)
    signature = numba.int64(numba.uint64, _DOUBLES, _DOUBLES, _DOUBLES, numba.types.voidptr)
    # With fast math, fresh and cached code round differently, and one seed would give two sets of draws.
    with pytensor.config.change_flags(numba__fastmath=False), without_collection():
        return numba.cfunc(signature, cache=bool(key) and pytensor.config.numba__cache, pipeline_class=Reloading)(
            function
        )


@cache
def _copy_callback() -> CFunc:
    key = hashlib.sha256(_software().encode()).hexdigest()
    function = compile_numba_function_src(_COPY, "copy_point", dict(globals()), cache_key=key)
    signature = numba.int64(numba.uint64, numba.uint64, _DOUBLES, _DOUBLES, numba.types.voidptr)
    return numba.cfunc(signature, cache=pytensor.config.numba__cache)(function)


def compile_density(
    free: TensorVariable,
    inputs: Mapping[str, TensorVariable],
    density: TensorVariable,
    arrays: Mapping[str, np.ndarray],
    checked: bool = False,
) -> CompiledPyMCModel:
    """A model for `nutpie.sample` whose one variable, `free`, has this log density given the arrays.

    Chains start scattered around 0. If `checked`, the density is 0 where a distribution's parameter is out of range.
    """
    used = set(ancestors([density]))
    inputs = {name: item for name, item in inputs.items() if item in used}
    variables, size = [free, *inputs.values()], free.type.shape[0]
    checks = "local_check_parameter_to_ninf_switch" if checked else "local_remove_check_parameter"
    key = _graph_key(variables, [density], checks) if _is_known(density) else None
    with _LOCK, working("Compiling the model"):
        # PyTensor makes this folder only on import, and users may delete it at any time.
        NUMBA_CACHE_PATH.mkdir(parents=True, exist_ok=True)
        callback = _CALLBACKS.get(key) or _callback(variables, density, key, checks)
        _CALLBACKS.update({key: callback} if key else {})
        copy = _copy_callback()
    return CompiledPyMCModel(
        dims={},
        compiled_logp_func=callback,
        compiled_expand_func=copy,
        initial_point_func=lambda seed: np.random.default_rng(seed).uniform(-0.7, 0.7, size),
        shared_data={},
        shared_var_keys={},
        user_data=_buffer([arrays[name] for name in inputs]),
        n_expanded=size,
        shape_info=(["free"], [slice(0, size)], [(size,)]),
        logp_func=None,
        expand_func=None,
        _n_dim=size,
        _shapes={"free": (size,)},
        _coords={},
    )
