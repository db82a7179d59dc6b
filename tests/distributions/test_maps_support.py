"""The harness that the tests of the maps share, and the check that it can tell a wrong map."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from scipy import stats

from pymc_subset.distributions import from_normals
from pymc_subset.graphs.shapes import substitute

PYTHON = Mode("py", None)


class Mapped:
    """A variable's map, as a function of a batch of flat normal vectors and of batches of its parents."""

    def __init__(self, rv, parents=()):
        self.blocks = []
        graph = from_normals(rv, self._normals, set(parents))
        self.parents = [parent.type() for parent in parents]
        (graph,) = substitute([graph], dict(zip(parents, self.parents, strict=True)))
        if hasattr(graph.type, "dims"):
            graph = rewrite_graph(graph.values, include=("lower_xtensor",))
        self.graph = graph
        self.sizes = [int(np.prod(block.type.shape)) for block in self.blocks]
        self.dim = sum(self.sizes)
        self._values = self._compile([graph])

    def _normals(self, shape):
        self.blocks.append(pt.tensor(shape=shape, dtype="float64"))
        return self.blocks[-1]

    def _compile(self, outputs):
        batched = {
            each: pt.tensor(shape=(None, *each.type.shape), dtype=each.dtype) for each in self.blocks + self.parents
        }
        outputs = vectorize_graph(outputs, batched)
        function = pytensor.function(list(batched.values()), outputs, mode=PYTHON, on_unused_input="ignore")

        def call(u, *parents):
            u = np.asarray(u, dtype=float).reshape(len(u), self.dim)
            pieces = np.split(u, np.cumsum(self.sizes), axis=1)
            blocks = [p.reshape(len(u), *b.type.shape) for p, b in zip(pieces, self.blocks, strict=False)]
            with np.errstate(all="ignore"):
                return function(*blocks, *parents)

        call.nodes = function.maker.fgraph.apply_nodes
        return call

    @property
    def nodes(self):
        return self._values.nodes

    def __call__(self, u, *parents):
        return self._values(u, *parents)[0]

    def gradients(self, u, *parents, weights=1.0):
        """Return the gradient of the weighted sum of the values by the normals, then by each parent."""
        cost = (self.graph * weights).sum()
        outputs = pt.grad(cost, self.blocks + self.parents, disconnected_inputs="ignore")
        results = self._compile(outputs)(u, *parents)
        by_normals = [
            np.broadcast_to(result, (len(u), *block.type.shape)).reshape(len(u), -1)
            for result, block in zip(results, self.blocks, strict=False)
        ]
        return np.hstack(by_normals), *results[len(self.blocks) :]

    def sample(self, count, seed=0):
        return self(np.random.default_rng(seed).standard_normal((count, self.dim)))


def in_double_precision(build):
    """Build a variable on 64-bit constants; PyMC 5 would compute its density in single precision."""
    with pytensor.config.change_flags(cast_policy="numpy+floatX"):
        return build()


def pymc_logp(rv, values):
    """Return PyMC's own log density of each of a few values."""
    value = rv.type()
    function = pytensor.function([value], pm.logp(rv, value).sum(), mode="FAST_COMPILE")
    with np.errstate(all="ignore"):
        return np.array([function(each) for each in values])


def assert_density(rv, mapped=None, free=lambda x: x, scale=1.0, normalised=True, logp=pymc_logp):
    """Check the change of variables against PyMC's density. `free` picks the coordinates it is a density of."""
    mapped = mapped or Mapped(rv)
    u = scale * np.random.default_rng(1).standard_normal((4, mapped.dim))
    steps = 1e-5 * np.eye(mapped.dim)
    expected = []
    for point in u:
        jacobian = (free(mapped(point + steps)) - free(mapped(point - steps))).reshape(mapped.dim, -1) / 2e-5
        expected.append(stats.norm.logpdf(point).sum() - np.linalg.slogdet(jacobian)[1])
    difference = logp(rv, mapped(u)) - expected
    np.testing.assert_allclose(difference, 0 if normalised else difference[0], atol=1e-5)


def test_density_check_rejects_a_slightly_wrong_map():
    with pytest.raises(AssertionError):
        assert_density(pm.Gamma.dist(3.0, 2.0), Mapped(pm.Gamma.dist(3.01, 2.0)))
