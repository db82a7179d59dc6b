"""Linear algebra on stacks of matrices, whose leading axes broadcast.

A matrix that is singular, or not positive definite where it must be, gives NaN for its own point only.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph.op import Op
from scipy.linalg import get_lapack_funcs

from pymc_subset.graphs.elementwise import Call

# A row of the substitution costs about as much as two calls of LAPACK.
_MATRICES_WORTH_A_ROW = 2


def stacked(op: Op, operands: int) -> Call | None:
    """An Op's function of stacks, if it has one."""
    kind = type(op).__name__
    if kind == "Dot":
        return _matmul
    if kind == "Cholesky":
        return partial(_cholesky, op.lower)
    if kind == "SolveTriangular":
        return partial(_solve, partial(_substitute, op.lower, op.unit_diagonal), op.b_ndim)
    if kind == "CholeskySolve":
        return partial(_solve, partial(_substitute_twice, op.lower), op.b_ndim)
    if kind == "Solve" and op.assume_a in ("gen", "sym", "pos"):
        return partial(_solve, partial(_general, op.assume_a, op.lower), op.b_ndim)
    if kind == "MatrixInverse":
        return partial(_where_possible, np.linalg.inv)
    if kind in ("Eigh", "Eigvalsh") and operands == 1:
        return partial(_eigen, kind == "Eigh", "L" if getattr(op, "lower", getattr(op, "UPLO", "") == "L") else "U")
    return getattr(np.linalg, kind.lower()) if kind in ("Det", "SLogDet") else None


def _matmul(a: Any, b: Any) -> Any:
    if a.shape[-1] == 1:
        return a * b
    # With one matrix for all points, the whole batch is one product.
    if b.ndim == 2:
        return (a.reshape(math.prod(a.shape[:-1]), a.shape[-1]) @ b).reshape(*a.shape[:-1], b.shape[1])
    if a.ndim == 2 and b.shape[-1] == 1:
        return _matmul(b.swapaxes(-1, -2), a.T).swapaxes(-1, -2)
    return np.ascontiguousarray(a) @ np.ascontiguousarray(b)


def _where_possible(function: Call, *stacks: Any) -> Any:
    """NumPy raises if any matrix fails. Halve the stacks, of one leading shape, until it is found."""
    try:
        return function(*stacks)
    except np.linalg.LinAlgError:
        like = stacks[-1]
        count = math.prod(like.shape[:-2])
        if count == 1:
            return np.full(like.shape, np.nan)
        halves = zip(*(np.array_split(each.reshape(count, *each.shape[-2:]), 2) for each in stacks), strict=True)
        return np.concatenate([_where_possible(function, *half) for half in halves]).reshape(like.shape)


def _cholesky(lower: bool, a: Any) -> Any:
    if lower:
        return _where_possible(np.linalg.cholesky, a)
    return _cholesky(True, a.swapaxes(-1, -2).conj()).swapaxes(-1, -2).conj()


def _eigen(with_vectors: bool, triangle: Any, a: Any) -> Any:
    finite = np.isfinite(a).all(axis=(-1, -2))[..., None]
    a = np.where(finite[..., None], a, 0)
    if not with_vectors:
        return np.where(finite, np.linalg.eigvalsh(a, triangle), np.nan)
    values, vectors = np.linalg.eigh(a, triangle)
    return [np.where(finite, values, np.nan), np.where(finite[..., None], vectors, np.nan)]


def _solve(solver: Call, b_ndim: int, a: Any, b: Any) -> Any:
    """Hand ``solver`` each distinct matrix once, with all its right-hand sides as columns."""
    b = b[..., None] if b_ndim == 1 else b
    if a.shape[:-2] == b.shape[:-2]:
        size = math.prod(a.shape[:-2])
        x = solver(a.reshape(size, *a.shape[-2:]), b.reshape(size, *b.shape[-2:])).reshape(b.shape)
    else:
        shape = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        lengths = (1,) * (len(shape) + 2 - a.ndim) + a.shape[:-2]
        shared = [axis for axis, length in enumerate(lengths) if length == 1]
        last = range(-len(shared), 0)
        b = np.moveaxis(np.broadcast_to(b, (*shape, *b.shape[-2:])), shared, last)
        a = a.reshape(math.prod(lengths), *a.shape[-2:])
        x = np.moveaxis(solver(a, b.reshape(*a.shape[:2], -1)).reshape(b.shape), last, shared)
    return x[..., 0] if b_ndim == 1 else x


def _general(structure: str, lower: bool, a: Any, b: Any) -> Any:
    if structure == "pos":
        return _substitute_twice(lower, _cholesky(lower, a), b)
    if structure == "sym":
        below = np.tri(a.shape[-1], dtype=bool)
        a = np.where(below if lower else below.T, a, a.swapaxes(-1, -2))
    return _where_possible(np.linalg.solve, a, b)


def _substitute_twice(lower: bool, factor: Any, b: Any) -> Any:
    adjoint = factor.swapaxes(-1, -2).conj()
    low, high = (factor, adjoint) if lower else (adjoint, factor)
    return _substitute(False, False, high, _substitute(True, False, low, b))


def _substitute(lower: bool, unit_diagonal: bool, a: Any, b: Any) -> Any:
    """Solve triangular systems, by a loop over the matrices or over their rows, whichever is shorter."""
    count, size = a.shape[:2]
    x = np.empty(b.shape, np.result_type(a, b, np.float32))
    if not x.size:
        return x
    if count <= _MATRICES_WORTH_A_ROW * size:
        (trtrs,) = get_lapack_funcs(("trtrs",), (x,))
        for at in range(count):
            x[at] = trtrs(a[at].T, b[at], lower=not lower, trans=1, unitdiag=unit_diagonal)[0]
    else:
        a = np.ascontiguousarray(a)
        for row in range(size) if lower else reversed(range(size)):
            done = slice(row) if lower else slice(row + 1, size)
            rest = b[:, row] - (a[:, row : row + 1, done] @ x[:, done])[:, 0]
            x[:, row] = rest if unit_diagonal else rest / a[:, row, row, None]
    if not unit_diagonal and not (diagonal := a.diagonal(axis1=1, axis2=2)).all():
        x[~diagonal.all(axis=1)] = np.nan
    return x
