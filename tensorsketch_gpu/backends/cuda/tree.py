"""Draws by descent through a tree of Gram matrices."""

import cupy
import numpy as np

from ..protocol import Array, GramTree
from .arrays import in_c_order
from .launcher import WARP, launch


def draw_from_tree(tree: GramTree, queries: Array, key: int) -> Array:
    nodes, matrix, queries = in_c_order([tree.nodes, tree.matrix, queries])
    arguments = nodes, *nodes.shape, tree.rows, tree.columns, matrix, tree.length, tree.leaf_rows
    out = cupy.empty(len(queries), np.int64)
    launch("draw_from_tree", WARP * len(out), *arguments, queries, *queries.shape, key, out)
    return out
