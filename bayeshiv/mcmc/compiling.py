"""Compile a log density and its gradient into the C callback that nutpie samples from.

`nutpie.compile_pymc_model` rewrites the graph and compiles its own wrapper in every process, which no cache saves:
9 s for a small model, and 30 s with 25 data arrays. Here the finished callback is cached on disk under a hash of the
graph, and the data reach it through one buffer, so other data of the same form need no compilation.
"""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable, Collection, Mapping
from functools import cache
from itertools import batched
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from numba.core.ccallback import CFunc
from numba.extending import overload
from nutpie.compile_pymc import CompiledPyMCModel
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph import rewrite_graph
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import ancestors, toposort
from pytensor.link.numba.cache import NUMBA_CACHE_PATH, compile_numba_function_src
from pytensor.tensor import TensorVariable

from bayeshiv.numerics.compiled import without_collection
from bayeshiv.numerics.kernel_op import KernelOp, source_key
from bayeshiv.numerics.numpy_op import NumpyOp
from bayeshiv.progress import working
from bayeshiv.software import current_versions, source_digest

from .translating import translated

type Inputs = dict[str, TensorVariable]
_DOUBLES = numba.types.CPointer(numba.float64)
_CALLBACKS: dict[str | None, CFunc] = {}
_LOCK = threading.Lock()
_SOURCE = """
def log_density(size, point, gradient, value, data):
    count = carray(data, 1, np.int64)[0]
    integers, floats = carray(data, count, np.int64), carray(data, count, np.float64)
    try:
        found, slope = evaluate(*((carray(point, size),) + {arguments}))
    except Exception:
        return 1
    value[0] = found.item()
    for place in range(size):
        gradient[place] = slope[place]
        if not np.isfinite(slope[place]):
            return 3
    return 0 if np.isfinite(value[0]) else 4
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
    """Its own length; then each array's start, end and shape; then the arrays."""
    words = [np.ravel(item.astype("float64" if item.dtype.kind == "f" else "int64")).view("int64") for item in arrays]
    edges = np.cumsum([1 + sum(2 + item.ndim for item in arrays), *map(len, words)])
    directory = [number for at, item in enumerate(arrays) for number in (edges[at], edges[at + 1], *item.shape)]
    return np.concatenate([[edges[-1]], directory, *words]).astype("int64")


def _unpacking(inputs: list[TensorVariable]) -> str:
    """The expressions that read each array back from `_buffer`."""
    expressions, at = [], 1
    for item in inputs:
        shape = "".join(f"integers[{at + 2 + axis}], " for axis in range(item.ndim))
        store = "floats" if item.dtype == "float64" else "integers"
        flat = f"{store}[integers[{at}] : integers[{at + 1}]]"
        expressions.append(f"{flat}, " if item.ndim == 1 else f"{flat}.reshape(({shape})), ")
        at += 2 + item.ndim
    # Python builds a tuple of more than 30 items in a way that numba cannot compile.
    return " + ".join(f"({''.join(part)})" for part in batched(expressions, 20))


def _describe(op: Op) -> str:
    if isinstance(op, KernelOp):
        return f"{op._props()}{source_key(op.kernel)}"
    if isinstance(op, HasInnerGraph):
        return f"{op}{pytensor.dprint(op.fgraph, file='str', print_type=True)}"
    return f"{type(op).__qualname__}{op._props() if hasattr(op, '__props__') else op}"


def _software() -> str:
    """All beside the graph that decides the compiled code. numba's cache also holds this module's name."""
    return f"{current_versions()}{source_digest('compiling.py', 'translating.py', 'kernel_op.py')}{__name__}"


def _graph_key(inputs: list[TensorVariable], output: TensorVariable, source: str) -> str:
    """Equal only for the same computation under the same libraries."""
    digest = hashlib.sha256(f"{_software()}{source}".encode())
    names = {item: f"{place}{item.type!r}".encode() for place, item in enumerate(inputs)}
    for place, node in enumerate(toposort([output], inputs)):
        digest.update(_describe(node.op).encode())
        for item in node.inputs:
            if isinstance(item, Constant):
                is_array = isinstance(item.data, np.ndarray)
                digest.update(
                    repr(item.type).encode() + (item.data.tobytes() if is_array else repr(item.data).encode())
                )
            else:
                digest.update(names[item])
        names.update({item: f"{place}.{at}{item.type!r}".encode() for at, item in enumerate(node.outputs)})
    return digest.hexdigest()


def _is_known(density: TensorVariable) -> bool:
    """Whether the graph's key covers all its code. It cannot see into a Python function or a user's operation."""
    ops = [node.op for node in toposort([density])]
    modules = (type(item).__module__ for op in ops for item in (op, getattr(op, "scalar_op", op)))
    inner = (output for op in ops if isinstance(op, HasInnerGraph) for output in op.fgraph.outputs)
    ours = all(module.startswith(("pytensor.", "pymc.", "bayeshiv.")) for module in modules)
    return ours and not any(isinstance(op, NumpyOp | FromFunctionOp) for op in ops) and all(map(_is_known, inner))


def _callback(
    inputs: list[TensorVariable], density: TensorVariable, source: str, key: str | None, checks: str
) -> CFunc:
    def evaluate(*arguments: Any) -> Any:
        """Stands for the PyTensor function, which is built only if the disk cache has no callback."""

    @cache
    def built() -> Callable[..., Any]:
        stable = rewrite_graph(density, include=["canonicalize", "stabilize", checks])
        return translated(inputs, [stable, pt.grad(stable, inputs[0])])

    overload(evaluate, strict=False, jit_options={"no_cfunc_wrapper": True})(lambda *arguments: built())

    scope = {"np": np, "carray": numba.carray, "evaluate": evaluate}
    function = compile_numba_function_src(source, "log_density", {**globals(), **scope}, cache_key=key)
    signature = numba.int64(numba.uint64, _DOUBLES, _DOUBLES, _DOUBLES, numba.types.voidptr)
    # With fast math, fresh and cached code round differently, and one seed would give two sets of draws.
    with pytensor.config.change_flags(numba__fastmath=False), without_collection():
        return numba.cfunc(signature, cache=bool(key) and pytensor.config.numba__cache)(function)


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
    source = _SOURCE.format(arguments=_unpacking(variables[1:]))
    checks = "local_check_parameter_to_ninf_switch" if checked else "local_remove_check_parameter"
    key = _graph_key(variables, density, source + checks) if _is_known(density) else None
    with _LOCK, working("Compiling the model"):
        # PyTensor makes this folder only on import, and users may delete it at any time.
        NUMBA_CACHE_PATH.mkdir(parents=True, exist_ok=True)
        callback = _CALLBACKS.get(key) or _callback(variables, density, source, key, checks)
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
