"""Draws by descent through a tree of Gram matrices."""

import numpy as np

from ..numpy import tree as reference
from ..protocol import Array, GramTree
from .arrays import frozen
from .generator import units
from .threads import is_small, jit, run, split


@jit
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@jit
def _pack_products(query: Array, products: Array) -> None:
    """The upper triangle of the query's outer product, which makes every mass one dot product."""
    start = 0
    for r in range(len(query)):
        source, target, scale = query[r:], products[start:], query[r]
        for c in range(len(source)):
            target[c] = scale * source[c]
        start += len(source)


@jit
def _draw(tree: Array, queries: Array, key: np.uint64, out: Array, first: int, last: int) -> None:
    nodes, matrix, length, leaf_rows = tree
    products = np.empty(nodes.shape[1])
    for draw in range(first, last):
        query = queries[draw]
        _pack_products(query, products)
        target, node = units(key, draw)[0] * max(_dot(products, nodes[0]), 0.0), 1
        while node < len(nodes):
            left = max(_dot(products, nodes[node]), 0.0)
            node, target = (2 * node, target) if target < left else (2 * node + 1, target - left)
        row = min((node - len(nodes)) * leaf_rows, length - 1)
        final = min(row + leaf_rows, length) - 1
        while row < final:
            target -= _dot(matrix[row], query) ** 2
            if target < 0:
                break
            row += 1
        out[draw] = row


def draw_from_tree(tree: GramTree, queries: Array, key: int) -> Array:
    work = len(queries) * (tree.nodes.shape[1] + 32) * (len(tree.nodes).bit_length() + 2)
    if is_small(work / 4):
        return reference.draw_from_tree(tree, queries, key)
    arrays = frozen(tree.nodes), frozen(tree.matrix), tree.length, tree.leaf_rows
    queries, out = frozen(queries), np.empty(len(queries), np.int64)
    run(lambda i, j: _draw(arrays, queries, np.uint64(key), out, i, j), split(len(out), work))
    return out
