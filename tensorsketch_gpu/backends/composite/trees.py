"""Build the trees of Gram matrices that exact leverage draws descend (Bharadwaj et al. 2023)."""

import math

import numpy as np

from ..algebra import upper_triangle
from ..protocol import Array, Backend, GramTree


def _packed(ops: Backend, forms: Array, rows: Array, columns: Array) -> Array:
    entries = forms.reshape(len(forms), -1).take(rows * forms.shape[1] + columns, axis=1)
    return entries * ops.xp.where(rows == columns, 1.0, 2.0)


def _nodes(ops: Backend, level: Array) -> Array:
    """From the leaves, a power of two of them: the total, then each node's left child."""
    nodes = ops.xp.empty(level.shape)
    while len(level) > 1:
        nodes[len(level) // 2 : len(level)] = level[0::2]
        level = level[0::2] + level[1::2]
    nodes[0] = level[0]
    return nodes


def power_of_two(at_least: float) -> int:
    return 1 << (math.ceil(at_least) - 1).bit_length()


def tree_of_forms(ops: Backend, forms: Array) -> GramTree:
    rows, columns = upper_triangle(ops, forms.shape[1])
    leaves = ops.xp.zeros((power_of_two(len(forms)), len(rows)))
    leaves[: len(forms)] = _packed(ops, forms, rows, columns)
    places = rows.astype(np.int32), columns.astype(np.int32)
    return GramTree(_nodes(ops, leaves), *places, ops.xp.zeros((0, forms.shape[1])), len(forms), 1)


def leaf_count(length: int, width: int) -> int:
    """Scanning a leaf of as many rows as columns costs what one more level would, and the tree is
    then no larger than the matrix."""
    return power_of_two(length / max(width, 8))


def tree_of_rows(ops: Backend, matrix: Array) -> GramTree:
    xp, (length, width) = ops.xp, matrix.shape
    matrix = xp.ascontiguousarray(matrix, dtype=np.float64)
    rows, columns = upper_triangle(ops, width)
    leaves = xp.zeros((leaf_count(length, width), len(rows)))
    leaf_rows = math.ceil(length / len(leaves))
    whole, rest = divmod(length, leaf_rows)

    def fill(which: slice, size: int = leaf_rows) -> None:
        first = which.start * leaf_rows
        blocks = matrix[first : first + (which.stop - which.start) * size].reshape(-1, size, width)
        leaves[which] = _packed(ops, blocks.transpose(0, 2, 1) @ blocks, rows, columns)

    ops.for_each(fill, whole, width * width)
    if rest:
        fill(slice(whole, whole + 1), rest)
    places = rows.astype(np.int32), columns.astype(np.int32)
    return GramTree(_nodes(ops, leaves), *places, matrix, length, leaf_rows)
