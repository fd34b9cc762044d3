"""A compiled density and its gradient, against PyTensor's Python mode on the graph as it was written."""

import resource
from pathlib import Path

import numpy as np
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from scipy import sparse

from bayeshiv.mcmc.compiling import as_inputs, compile_density
from bayeshiv.mcmc.prior_math import INTERPRETED
from bayeshiv.numerics.kernel_op import KernelOp
from bayeshiv.numerics.numpy_op import NumpyOp
from bayeshiv.numerics.symbolic import SYMBOLIC
from bayeshiv.numerics.triangular import TimesUpper

SIZE = 24


class Density:
    """`build` takes the free vector and the data, whose shapes are not known, and gives arrays. Each element counts."""

    def __init__(self, build, **example):
        self.free = pt.tensor("free", shape=(SIZE,))
        self.inputs, arrays = as_inputs(example, free_shape=example)
        parts = [pt.as_tensor(part) for part in build(self.free, **arrays)]
        self.total = sum(pt.sum(pt.sin(part + place) ** 3) for place, part in enumerate(parts))

    def compiled(self, point, **data):
        model = compile_density(self.free, self.inputs, self.total, data)
        arrays = np.array(point), np.zeros(SIZE), np.zeros(1)
        status = model.compiled_logp_func.ctypes(
            SIZE, *map(np.ctypeslib.as_ctypes, arrays), model.user_data.ctypes.data
        )
        return None if status else np.r_[arrays[2], arrays[1]]

    def check(self, rng, **data):
        outputs, point = [self.total, pt.grad(self.total, self.free)], rng.normal(size=SIZE)
        exact = pytensor.function([self.free, *self.inputs.values()], outputs, INTERPRETED, on_unused_input="ignore")
        expected = np.hstack(exact(point, *(data[name].astype(item.dtype) for name, item in self.inputs.items())))
        np.testing.assert_allclose(self.compiled(point, **data), expected, rtol=1e-9, atol=1e-11)


def test_slices_with_any_ends():
    def build(x, ends):
        start, stop = ends[0], ends[1]
        cuts = [slice(start, stop), slice(start, stop, -2), slice(None, stop, 3), slice(start, None, -1)]
        return [x[cut] * pt.exp(x[::-1][cut]) for cut in cuts] + [(x * x)[cuts[1]].set(x[0]) * x]

    rng, density = np.random.default_rng(1), Density(build, ends=np.zeros(2, int))
    for _ in range(25):
        density.check(rng, ends=rng.integers(-30, 30, 2))


def test_gathers_and_updates_with_repeated_and_negative_places():
    def build(x, places, change):
        table = x.reshape((4, -1))
        return [
            pt.exp(x)[places] * x[places[::-1]],
            table[:, places] * table[places[0], 1],
            table[places].inc(change[0] * x[:6])[:, 1:3],
            x[places].inc(change * x[3]) * x,
            x[pt.stack([places, places - 1])],
        ]

    rng, density = np.random.default_rng(2), Density(build, places=np.zeros(2, int), change=np.zeros(2))
    for count in (1, 2, 40):
        density.check(rng, places=rng.integers(-4, 4, count), change=rng.normal(size=count))


def test_products_of_matrices_either_way_round():
    def build(x, left, right):
        table = x.reshape((4, 6))
        return [
            left @ table,
            table @ right,
            right.T @ table.T @ left.T,
            left @ x[:4],
            x[:6] @ right,
            right.T @ x[6:12],
            x[4:8] @ left.T,
            x[:6] @ x[6:12],
            pt.outer(x[:3], x[3:5]),
            TimesUpper()(x, pt.as_tensor(np.triu(np.cos(np.arange(SIZE**2)).reshape(SIZE, SIZE)))),
        ]

    rng, density = np.random.default_rng(3), Density(build, left=np.zeros((1, 4)), right=np.zeros((6, 1)))
    for rows, columns in [(1, 1), (3, 5), (0, 2), (30, 1)]:
        density.check(rng, left=rng.normal(size=(rows, 4)), right=rng.normal(size=(6, columns)))


def test_broadcasting_reductions_and_joins():
    def build(x, weight, kept):
        cube, grid = x.reshape((2, 3, 4)), weight[:, None] * x[None, :3]
        return [
            cube.sum(axis=(0, 2)) * x[:3],
            cube.max(axis=1) * cube.transpose(2, 0, 1).min(axis=2).T,
            SYMBOLIC.logsumexp(grid, axis=0) * x[:3],
            pt.concatenate([grid, pt.tanh(grid[:, :2])], axis=1) * x[:5],
            pt.where(kept, pt.maximum(weight, x[0]), x[1] ** 2) * pt.any(kept) + pt.sum(kept) // 2 % 3,
            pt.broadcast_to(x[:3], grid.shape) / (1 + abs(grid)) + pt.all(weight < 1),
        ]

    rng, density = np.random.default_rng(4), Density(build, weight=np.zeros(2), kept=np.zeros(2, bool))
    for count in (1, 5, 67):
        density.check(rng, weight=rng.normal(size=count), kept=rng.random(count) < 0.5)


@pytest.mark.slow
def test_each_kind_of_number():
    def build(x, whole, kept):
        small, single = whole.astype("int8"), x.astype("float32")
        smooth = [pt.log1p(x**2), pt.expm1(x), pt.log1mexp(-(x**2)), pt.softplus(x), pt.sigmoid(x), pt.gammaln(abs(x))]
        steps = [pt.sign(x), pt.floor(x), pt.round(x), x % 0.3, pt.clip(x, x[0], x[1])]
        counts = [small * small, whole // -3, whole % -3, whole / 4, whole**2, ~kept, kept ^ (whole > 0), kept + kept]
        totals = [pt.max(kept), pt.min(kept), pt.max(whole), pt.prod(whole[:3]), pt.all(kept), pt.argmax(x)]
        return smooth + [pt.cast(item, "float64") * x for item in (*steps, single > 0.5, *counts, *totals)]

    rng, density = np.random.default_rng(8), Density(build, whole=np.zeros(SIZE, int), kept=np.zeros(SIZE, bool))
    for share in (0, 0.5, 1):
        density.check(rng, whole=rng.integers(-11, 11, SIZE), kept=rng.random(SIZE) < share)


def test_operations_that_are_left_to_pytensor_or_to_a_kernel():
    def build(x, weight):
        doubled = NumpyOp("doubled", lambda vector: 2 * vector, (SIZE,), np.ones_like)(x)
        return [pt.cumsum(x) * weight, pt.erf(x), doubled, SYMBOLIC.scaled_e1(x**2)]

    rng = np.random.default_rng(5)
    density = Density(build, weight=np.zeros(SIZE))
    assert any(isinstance(node.op, KernelOp) for node in pytensor.graph.traversal.toposort([density.total]))
    density.check(rng, weight=rng.normal(size=SIZE))


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda x: [pytensor.sparse.structured_dot(sparse.csr_matrix(np.tri(SIZE)), x[:, None])],
        lambda x: [pytensor.scan(lambda new, old: old / 2 + new, [x], [x[0]], return_updates=False)],
        lambda x: [pt.linalg.solve(x[:9].reshape((3, 3)) + 5 * np.eye(3), x[9:12]), pt.special.softmax(x)],
        lambda x: [pytensor.ifelse(x[0] > 0, x, x**2), x[x > 0], x.reshape((4, 6))[[0, 1], [2, 3]]],
    ],
)
def test_what_a_user_may_add_to_a_model(build):
    Density(build).check(np.random.default_rng(6))


def test_graphs_that_differ_only_inside_an_operation_share_no_code():
    for factor in (2.0, 3.0):
        inner = pt.vector(shape=(SIZE,))
        scaled = pytensor.compile.builders.OpFromGraph(
            [inner], [inner * np.r_[np.ones(12), factor, np.ones(11)]], inline=True
        )
        Density(lambda x, scaled=scaled: [scaled(x)]).check(np.random.default_rng(7))


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads Linux's count of a process's memory")
def test_a_point_is_rejected_and_no_memory_is_lost_where_the_graph_cannot_be_computed():
    def build(x, places, weight):
        return [pt.cumsum(pt.exp(x)[places]) * weight / 1e5, pt.log(x)]

    def megabytes():
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6

    places = np.arange(60_000) % SIZE
    good = {"places": places, "weight": np.ones(len(places))}
    density, point = Density(build, **good), np.ones(SIZE)
    for bad in ({"places": places + 1}, {"places": -2 - places}, {"weight": np.ones(19)}):
        assert density.compiled(point, **good | bad) is None
    before = megabytes()
    for _ in range(100):  # one array lost each time would come to 48 MB
        assert density.compiled(point, **good) is not None
        assert density.compiled(-point, **good) is None
    assert megabytes() - before < 24
