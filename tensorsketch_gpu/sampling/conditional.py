"""Sample rows by their leverage in the whole design matrix, one mode after another.

A row z has mass ``z @ Φ @ z`` (Malik 2022, Lemmas 10 and 13). With Φ the pseudo-inverse of the
Gram matrix that is its exact leverage score; with the Gram matrix of a sketch, an estimate.
"""

import itertools

from ..backends import Array, Backend
from ..backends.algebra import gram, reciprocal, rounding_noise, whitener
from ..backends.keys import derive
from ..backends.protocol import RowSample
from .designs import Design, Factors
from .rows import PerFactor

# A row's mass in a table costs a matrix product's share of what a descent for one draw does.
_TABLE_ROWS_PER_DRAW, _MOST_TABLE_ROWS = 16, 2**22


def _components(ops: Backend, form: Array) -> Array:
    """Rows whose outer products sum to `form`.

    They are those of its symmetric square root. Eigenvectors would do, but where eigenvalues tie
    each library picks different ones, and the same key would give different draws.
    """
    return ops.gram_power([form], 0.5, rounding_noise(1, form.dtype) / 4)


class ConditionalSampler:
    """Exact leverage, or sketched leverage if `sketch_size` is given."""

    def __init__(self, design: Design, count: int, sketch_size: int | None = None) -> None:
        self._design, self._ops = design, design.ops
        self._count, self._sketch_size = count, sketch_size
        self._trees = PerFactor(lambda factor: design.ops.tree_of_rows(factor.matrix))

    def whitener(self, factors: Factors, key: int) -> Array:
        """W with ``Φ = W @ W.T``."""
        ops, dtype = self._ops, next(iter(factors.values())).matrix.dtype
        if self._sketch_size is None:
            return whitener(ops, self._design.gram(factors), dtype)
        sketch = self._design.sketch(factors, self._sketch_size, derive(key, "sketch"))
        return whitener(ops, gram(ops, sketch), dtype)

    def _head_count(self, factors: Factors) -> int:
        """How many of the first modes have few enough rows between them to list."""
        most = min(_TABLE_ROWS_PER_DRAW * self._count, _MOST_TABLE_ROWS)
        rows = itertools.accumulate((len(f.matrix) for f in factors.values()), lambda a, b: a * b)
        return max(sum(count <= most for count in rows), 1)

    def _draw_head(self, head: Factors, root: Array, key: int) -> tuple[list[Array], Array]:
        """From a table of every prefix's mass. Gives the indices, and the chance of each draw."""
        ops, design, sizes = self._ops, self._design, [len(f.matrix) for f in head.values()]
        *earlier, (mode, last) = ((mode, factor.matrix) for mode, factor in head.items())
        prefixes = design.all_rows(dict(earlier)) if earlier else None
        masses = design.masses(prefixes, mode, last, root)
        cumulative = ops.xp.cumsum(masses.reshape(-1))
        columns = [flat := ops.draw(cumulative, key, self._count)]
        for size in sizes[:0:-1]:
            columns[:1] = columns[0] // size, columns[0] % size
        return columns, masses.reshape(-1)[flat] * reciprocal(ops, cumulative[-1])

    def _draw_next(
        self, prefixes: Array, factors: Factors, mode: int, components: Array, key: int
    ) -> tuple[Array, Array]:
        """Drawing a component of the environment first leaves each row a squared dot product."""
        ops, design, factor = self._ops, self._design, factors[mode]
        (tree,) = self._trees({mode: factor})
        forms = design.pull_back(components[:, :, None] * components[:, None, :], mode, factor)
        chosen = ops.draw_from_tree(ops.tree_of_forms(forms), prefixes, derive(key, 0))
        queries = design.queries(prefixes, components, chosen, mode)
        column = ops.draw_from_tree(tree, queries, derive(key, 1))
        return column, design.extend(prefixes, tree.matrix, column, mode)

    def sample(self, factors: Factors, key: int) -> RowSample:
        ops, design, root = self._ops, self._design, self.whitener(factors, key)
        ordered = design.drawing_order(factors)
        head = dict(itertools.islice(ordered.items(), self._head_count(ordered)))
        tail = [mode for mode in ordered if mode not in head]
        # The roots of the environments after the head, and after each later mode.
        roots, environment = [root], root @ root
        for mode in reversed(tail):
            environment = design.pull_back(environment[None], mode, factors[mode])[0]
            roots.insert(0, _components(ops, environment))
        drawn, chances = self._draw_head(head, roots[0], derive(key, "head"))
        columns = dict(zip(head, drawn))
        if tail:
            rows = design.rows(head, ops.xp.stack(drawn, axis=1), ops.xp.ones(self._count))
            prefixes = rows.astype(root.dtype, copy=False)
            chances *= reciprocal(ops, ops.leverage_scores(prefixes, roots[0]))
            for mode, components in zip(tail, roots[1:]):
                step = self._draw_next(prefixes, factors, mode, components, derive(key, mode))
                columns[mode], prefixes = step
            chances *= ops.leverage_scores(prefixes, root)
        sizes = [len(factor.matrix) for factor in factors.values()]
        return ops.merge_draws([columns[mode] for mode in factors], chances, sizes)
