"""Operations on single numbers."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np
import pytensor.scalar as ps
from llvmlite import ir
from numba.np.ufunc_db import get_ufunc_info, get_ufuncs

from bayeshiv.numerics import elementary

from .calling import call_inline, call_pytensor
from .writer import Array, Writer, numba_type

_IN_LANES = {
    kind: getattr(elementary, kind.__name__.lower()) for kind in (ps.Exp, ps.Expm1, ps.Log, ps.Log1p, ps.Log1mexp)
}


def apply_scalar(code: Writer, op: ps.ScalarOp, values: Sequence[ir.Value], dtypes: Sequence[str], to: str) -> ir.Value:
    """The result, of the type `to`. NumPy's functions are written by numba's own rules for them."""

    def cast(dtype: str) -> list[ir.Value]:
        return [code.cast(value, own, dtype) for value, own in zip(values, dtypes, strict=True)]

    if isinstance(op, ps.Cast | ps.Identity | ps.Second):
        return cast(to)[-1]
    if isinstance(op, ps.Switch):
        return code.builder.select(cast("bool")[0], *cast(to)[1:])
    if code.in_loop and to == "float64" and type(op) in _IN_LANES:
        return call_inline(code, _IN_LANES[type(op)].part, *cast(to))
    if isinstance(op, ps.Clip):
        value, lowest, highest = cast(to)
        below, above = (
            apply_scalar(code, ps.lt, pair, [to, to], "bool") for pair in ((value, lowest), (highest, value))
        )
        return code.builder.select(below, lowest, code.builder.select(above, highest, value))
    function = getattr(np, (getattr(op, "nfunc_spec", None) or [""])[0], None)
    if function in get_ufuncs():
        assert function is not None
        working = np.result_type(*dtypes) if to == "bool" else np.dtype(to)
        if rule := get_ufunc_info(function).get(f"{working.char * function.nin}->{np.dtype(to).char}"):
            signature = numba_type(to)(*[numba_type(working.name)] * function.nin)
            if function.nin == 1:
                return rule(code.context, code.builder, signature, cast(working.name))
            return reduce(lambda *pair: rule(code.context, code.builder, signature, pair), cast(working.name))
    node = op.make_node(*(ps.get_scalar_type(dtype)() for dtype in dtypes))
    inputs = [Array(dtype, (), lambda _, value=value: value) for value, dtype in zip(values, dtypes, strict=True)]  # type: ignore[misc]
    (result,) = call_pytensor(code, node, inputs)
    return code.cast(result.at(()), result.dtype, to)
