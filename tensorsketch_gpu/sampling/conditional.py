"""Sample rows by their leverage in the whole design matrix, one mode after another.

A row z has mass ``z @ Φ @ z`` (Malik 2022, Lemmas 10 and 13). With Φ the pseudo-inverse of the
Gram matrix that is its exact leverage score; with the Gram matrix of a sketch, an estimate.
"""

from ..backends import Array, Backend
from ..backends.algebra import gram, reciprocal, whitener
from ..backends.keys import derive
from .designs import Design, Factors
from .rows import PerFactor, RowSample, combine_repeats
from .trees import tree_of_forms, tree_of_rows


def _components(ops: Backend, form: Array) -> Array:
    """Rows whose outer products sum to `form`.

    They are those of its symmetric square root. Eigenvectors would do, but where eigenvalues tie
    each library picks different ones, and the same key would give different draws.
    """
    values, vectors = ops.xp.linalg.eigh(form)
    return (vectors * ops.xp.sqrt(ops.xp.maximum(values, 0))) @ vectors.T


class ConditionalSampler:
    """Exact leverage, or sketched leverage if `sketch_size` is given."""

    def __init__(self, design: Design, count: int, sketch_size: int | None = None) -> None:
        self._design, self._ops = design, design.ops
        self._count, self._sketch_size = count, sketch_size
        self._trees = PerFactor(lambda factor: tree_of_rows(design.ops, factor.matrix))

    def whitener(self, factors: Factors, key: int) -> Array:
        """W with ``Φ = W @ W.T``."""
        ops, dtype = self._ops, next(iter(factors.values())).matrix.dtype
        if self._sketch_size is None:
            return whitener(ops, self._design.gram(factors), dtype)
        sketch = self._design.sketch(factors, self._sketch_size, derive(key, "sketch"))
        return whitener(ops, gram(ops, sketch), dtype)

    def _environments(self, factors: Factors, phi: Array) -> list[Array]:
        """The one before any mode is drawn, and then the one after each."""
        environments = [phi]
        for mode, factor in reversed(list(factors.items())):
            environments.append(self._design.pull_back(environments[-1][None], mode, factor)[0])
        return environments[::-1]

    def sample(self, factors: Factors, key: int) -> RowSample:
        ops, design, root = self._ops, self._design, self.whitener(factors, key)
        outermost, *environments = self._environments(factors, root @ root.T)
        empty = design.empty_prefix(factors)
        prefixes, columns = ops.xp.ones((self._count, 1)) * empty, []
        for (mode, factor), tree, environment in zip(
            factors.items(), self._trees(factors), environments
        ):
            # Drawing a component of the environment first leaves each row a squared dot product.
            components = _components(ops, environment)
            forms = design.pull_back(components[:, :, None] * components[:, None, :], mode, factor)
            chosen = ops.draw_from_tree(tree_of_forms(ops, forms), prefixes, derive(key, mode, 0))
            queries = design.queries(prefixes, components, chosen, mode)
            columns.append(ops.draw_from_tree(tree, queries, derive(key, mode, 1)))
            prefixes = design.extend(prefixes, tree.matrix, columns[-1], mode)
        probabilities = ops.leverage_scores(prefixes, root) * reciprocal(
            ops, empty @ outermost @ empty
        )
        return combine_repeats(
            ops, columns, probabilities, [len(f.matrix) for f in factors.values()]
        )
