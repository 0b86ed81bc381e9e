"""Sums, inner products and norms of tensor trains, whose cores are (r, size, r')."""

from collections.abc import Sequence

from ..backends import Array, Backend

Cores = Sequence[Array]


def by_rows(core: Array) -> Array:
    """With a column for each index of its second bond."""
    return core.reshape(-1, core.shape[2])


def by_columns(core: Array) -> Array:
    """With a row for each index of its first bond."""
    return core.reshape(len(core), -1)


def times_left(ops: Backend, matrix: Array, core: Array) -> Array:
    return ops.matmul(matrix, by_columns(core)).reshape(len(matrix), *core.shape[1:])


def times_right(ops: Backend, core: Array, matrix: Array) -> Array:
    return ops.matmul(by_rows(core), matrix).reshape(*core.shape[:2], matrix.shape[1])


def summed(ops: Backend, first: Cores, second: Cores) -> list[Array]:
    """Of two rings. They share the bond that closes them, so two trains make a train."""
    cores, closing = [], max(len(first[0]), len(second[0]))
    for mode, (x, y) in enumerate(zip(first, second)):
        is_first, is_last = mode == 0, mode == len(first) - 1
        top, left = 0 if is_first else len(x), 0 if is_last else x.shape[2]
        rows, columns = (
            closing if is_first else top + len(y),
            closing if is_last else left + y.shape[2],
        )
        core = ops.xp.zeros((rows, x.shape[1], columns), x.dtype)
        core[: len(x), :, : x.shape[2]] = x
        core[top : top + len(y), :, left : left + y.shape[2]] += y
        cores.append(core)
    return cores


def right_products(ops: Backend, first: Cores, second: Cores) -> list[Array]:
    """For each bond, the inner products of what follows it in two trains. The first is theirs."""
    products = [ops.xp.ones((1, 1), first[0].dtype)]
    for x, y in zip(first[::-1], second[::-1]):
        products.append(ops.matmul(by_columns(times_right(ops, x, products[-1])), by_columns(y).T))
    return products[::-1]


def right_roots(ops: Backend, cores: Cores) -> list[Array]:
    """For each bond, an L such that ``L @ L.T`` is the train's own `right_products`.

    They come from QR, and so have all their digits, however much the train's terms cancel.
    """
    roots = [ops.xp.ones((1, 1), cores[0].dtype)]
    for core in cores[::-1]:
        roots.append(ops.xp.linalg.qr(by_columns(times_right(ops, core, roots[-1])).T, mode="r").T)
    return roots[::-1]


def squared_distance(ops: Backend, first: Cores, second: Cores) -> float:
    difference = summed(ops, first, [-second[0], *second[1:]])
    return float(right_roots(ops, difference)[0][0, 0]) ** 2
