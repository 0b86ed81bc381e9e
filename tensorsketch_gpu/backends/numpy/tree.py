"""Draws by descent through a tree of Gram matrices."""

import numpy as np

from ..protocol import Array, GramTree
from .arrays import pieces
from .generator import uniform


def _descend(tree: GramTree, queries: Array, targets: Array) -> tuple[Array, Array]:
    """The leaf of each draw, and how much of its target is left there."""
    products = queries[:, tree.rows] * queries[:, tree.columns]
    targets = targets * np.maximum(products @ tree.nodes[0], 0)
    nodes = np.ones(len(queries), np.int64)
    for _ in range(len(tree.nodes).bit_length() - 1):
        left = np.maximum(np.einsum("st,st->s", products, tree.nodes[nodes]), 0)
        goes_right = targets >= left
        nodes, targets = 2 * nodes + goes_right, targets - left * goes_right
    return nodes - len(tree.nodes), targets


def draw_from_tree(tree: GramTree, queries: Array, key: int) -> Array:
    out, targets, last = (
        np.empty(len(queries), np.int64),
        uniform(key, 0, len(queries)),
        tree.length - 1,
    )
    for piece in pieces(len(out), 2 * tree.nodes.shape[1], at_least=16):
        leaves, left_over = _descend(tree, queries[piece], targets[piece])
        out[piece] = leaves * tree.leaf_rows
        if tree.leaf_rows > 1:
            rows = np.minimum(out[piece, None] + np.arange(tree.leaf_rows - 1), last)
            masses = np.einsum("sik,sk->si", tree.matrix[rows], queries[piece]) ** 2
            out[piece] += (masses.cumsum(axis=1) <= left_over[:, None]).sum(axis=1)
    return np.minimum(out, last)
