"""Draws by descent through a tree of Gram matrices."""

import math

import cupy
import numpy as np

from ..composite.trees import leaf_count, power_of_two
from ..protocol import Array, GramTree
from .arrays import in_c_order
from .launcher import BLOCK, WARP, launch

BUILT = 4  # as in the kernel


def draw_from_tree(tree: GramTree, queries: Array, key: int) -> Array:
    nodes, matrix, queries = in_c_order([tree.nodes, tree.matrix, queries])
    arguments = nodes, *nodes.shape, tree.rows, tree.columns, matrix, tree.length, tree.leaf_rows
    out = cupy.empty(len(queries), np.int64)
    launch("draw_from_tree", WARP * len(out), *arguments, queries, *queries.shape, key, out)
    return out


def _built(source: Array, leaves: int, matrix: Array) -> GramTree:
    length, width = source.shape[:2]
    packed, leaf_rows = width * (width + 1) // 2, math.ceil(length / leaves)
    heap, nodes = cupy.empty((2 * leaves, packed)), cupy.empty((leaves, packed))
    places = cupy.empty(packed, np.int32), cupy.empty(packed, np.int32)
    arguments = source, source.ndim == 3, length, width, leaves, leaf_rows, packed, heap, nodes
    launch("build_tree", BLOCK * math.ceil(packed / BUILT), *arguments, *places)
    return GramTree(nodes, *places, matrix, length, leaf_rows)


def tree_of_forms(forms: Array) -> GramTree:
    unread = cupy.empty((0, forms.shape[1]))
    return _built(cupy.ascontiguousarray(forms), power_of_two(len(forms)), unread)


def tree_of_rows(matrix: Array) -> GramTree:
    matrix = cupy.ascontiguousarray(matrix, dtype=np.float64)
    return _built(matrix, leaf_count(*matrix.shape), matrix)
