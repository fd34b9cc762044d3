"""The elements of an array that an index selects."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from numba.core import cgutils
from pytensor.graph import Apply, Constant
from pytensor.tensor.subtensor import indices_from_subtensor

from .writer import Array, Index, Size, Writer, word

#: The shape of what is selected, and the map from an index of that to one of the whole.
type Selection = tuple[tuple[Size, ...], Callable[[Index], list[Size]]]


def _from_end(code: Writer, place: Size, size: Size) -> Size:
    return code.where(place, "<", 0, code.add(place, size), place)


def _slice(code: Writer, size: Size, start: Array | None, stop: Array | None, step: int) -> Selection:
    lowest, highest = (0, size) if step > 0 else (-1, code.add(size, -1))

    def clipped(end: Array) -> Size:
        place = _from_end(code, code.integer(end), size)
        return code.where(place, "<", lowest, lowest, code.where(place, ">", highest, highest, place))

    first, last = (lowest, highest) if step > 0 else (highest, lowest)
    first, last = clipped(start) if start else first, clipped(stop) if stop else last
    span = code.add(code.builder.sub(word(last), word(first)), step - (1 if step > 0 else -1))
    length = code.builder.sdiv(span, word(step))
    return (code.where(length, "<", 0, 0, length),), lambda index: [code.add(first, code.product([*index, step]))]


def _gather(code: Writer, size: Size, places: Array) -> Selection:
    outside = cgutils.alloca_once_value(code.builder, cgutils.false_bit)
    with code.loops(places.shape) as index:
        beyond = code.builder.icmp_unsigned(">=", _from_end(code, code.integer(places, index), size), word(size))
        code.builder.store(code.builder.or_(code.builder.load(outside), beyond), outside)
    code.require(code.builder.not_(code.builder.load(outside)))
    return places.shape, lambda index: [_from_end(code, code.integer(places, index), size)]


def selection(code: Writer, node: Apply, whole: Array, indices: Sequence[Array]) -> Selection | None:
    """For slices with constant steps, beside either whole numbers or one array of them. `indices` end the inputs."""
    variables = node.inputs[len(node.inputs) - len(indices) :]
    entries, arrays = indices_from_subtensor(variables, node.op.idx_list), dict(zip(variables, indices, strict=True))
    steps = [entry.step for entry in entries if isinstance(entry, slice) and entry.step is not None]
    places = [arrays[entry] for entry in entries if not isinstance(entry, slice)]
    if (
        not all(isinstance(step, Constant) for step in steps)
        or any(item.dtype == "bool" for item in places)
        or (len(places) > 1 and any(item.shape for item in places))
    ):
        return None
    parts: list[Selection] = []
    for size, entry in zip(whole.shape, [*entries, *[slice(None)] * len(whole.shape)], strict=False):
        if isinstance(entry, slice):
            step = 1 if entry.step is None else int(entry.step.data)
            parts.append(_slice(code, size, arrays.get(entry.start), arrays.get(entry.stop), step))
        else:
            parts.append(_gather(code, size, arrays[entry]))

    def source(index: Index) -> list[Size]:
        rest = iter(index)
        return [place for shape, find in parts for place in find([next(rest) for _ in shape])]

    return tuple(size for shape, _ in parts for size in shape), source
