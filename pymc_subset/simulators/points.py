"""A batch of solver inputs, and how a point is recognised when it comes again."""

import hashlib
import math
from collections.abc import Sequence

import numpy as np

# A longer input is keyed by its digest, so that a memo of random fields stays small.
_LONGEST_RAW_INPUT = 32
# Smaller magnitudes share a sketch with zero. Shifting by its logarithm keeps the signed logarithm continuous there.
_TINY = 1e-40
# A message shows a longer array by its ends.
_LONGEST_SHOWN_INPUT = 50


class Points:
    """Inputs whose leading axes broadcast together, seen as a flat list of points."""

    def __init__(self, inputs: Sequence[np.ndarray], core_ndims: Sequence[int]) -> None:
        arrays = [np.asarray(value) for value in inputs]
        splits = [array.ndim - ndim for array, ndim in zip(arrays, core_ndims, strict=True)]
        batch_shapes = [array.shape[:split] for array, split in zip(arrays, splits, strict=True)]
        self.batch_shape = np.broadcast_shapes(*batch_shapes)
        self.size = math.prod(self.batch_shape)
        self.shapes = [array.shape[split:] for array, split in zip(arrays, splits, strict=True)]
        # Each input keeps only its own rows, so that a large constant is neither copied nor hashed per point.
        self._values: list[np.ndarray] = []
        self._rows: list[np.ndarray] = []
        for array, batch, shape in zip(arrays, batch_shapes, self.shapes, strict=True):
            count = math.prod(batch)
            # Adding zero makes -0.0 and 0.0 one point.
            canonical = array + array.dtype.type(0) if array.dtype.kind == "f" else array
            self._values.append(np.reshape(canonical, (count, *shape)))
            self._rows.append(np.broadcast_to(np.arange(count).reshape(batch), self.batch_shape).ravel())

    def _tables(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [
            (values.reshape(len(values), math.prod(values.shape[1:])), rows)
            for values, rows in zip(self._values, self._rows, strict=True)
        ]

    def take(self, indices: Sequence[int]) -> list[np.ndarray]:
        """Copies of the inputs of some points, which the first axis counts."""
        return [values[rows[indices]] for values, rows in zip(self._values, self._rows, strict=True)]

    def point(self, index: int) -> list[np.ndarray]:
        """Copies of one point's inputs, with a first axis of length one."""
        return [values[rows[index], None].copy() for values, rows in zip(self._values, self._rows, strict=True)]

    def describe(self, index: int) -> str:
        """One point as the arguments of a call, with every digit unless an array is long."""
        inputs = [value[0, ...] for value in self.point(index)]
        shown = [
            repr(x.tolist()) if x.size <= _LONGEST_SHOWN_INPUT else np.array2string(x, threshold=0, separator=", ")
            for x in inputs
        ]
        return f"({', '.join(shown)})"

    def _are_finite(self) -> list[bool]:
        finite = np.ones(self.size, dtype=bool)
        for table, rows in self._tables():
            finite &= np.isfinite(table).all(axis=1)[rows]
        return finite.tolist()

    def places(self) -> list[bytes | None]:
        """Like `keys`, but they only tell the points of this batch apart, and take no time."""
        return [index.to_bytes(8) if ok else None for index, ok in enumerate(self._are_finite())]

    def keys(self) -> list[bytes | None]:
        """Bytes that identify each point, or None where an input is not finite. Journals store them."""
        layout = ";".join(f"{values.dtype.name}{list(values.shape[1:])}" for values in self._values)
        columns = [[_digest(layout.encode())[:4]] * self.size]
        for table, rows in self._tables():
            parts = [row.tobytes() for row in table.astype(table.dtype.newbyteorder("<"), copy=False)]
            if table.shape[1] * table.itemsize > _LONGEST_RAW_INPUT:
                parts = [_digest(part) for part in parts]
            columns.append([parts[row] for row in rows.tolist()])
        return [
            b"".join(parts) if ok else None
            for parts, ok in zip(zip(*columns, strict=True), self._are_finite(), strict=True)
        ]

    def sketches(self, indices: Sequence[int]) -> np.ndarray:
        """Three numbers for each of some finite points, which are close only if the points are.

        They are generic projections of the inputs' signed logarithms, so a distance between two sketches is a
        relative difference, whatever the units.
        """
        total = np.zeros((len(indices), 3))
        offset = 1
        for table, rows in self._tables():
            used = table[rows[indices]] if len(table) > 1 else table
            logarithms = np.sign(used.astype(np.float64)) * (
                np.log(np.abs(used, dtype=np.float64) + _TINY) - math.log(_TINY)
            )
            positions = np.arange(offset, offset + table.shape[1])
            total += np.einsum("pi,ik->pk", logarithms, np.cos(np.outer(positions**2, np.sqrt([2, 3, 5]))))
            offset += table.shape[1]
        return total / math.sqrt(offset)


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:16]
