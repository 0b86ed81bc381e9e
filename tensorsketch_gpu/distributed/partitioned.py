"""A sparse tensor whose nonzeros stay on the workers."""

import copy
import glob
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..backends import resolve
from ..intake import checks
from ..intake.arrays import require_log_domain
from ..intake.events import value_columns
from ..intake.labels import Labelled, Labelling
from ..intake.warning import as_one_warning
from ..tensors.sparse import SparseTensor
from .blocks import SparseBlock
from .cluster import Blocks, current_client, import_dask
from .parts import from_file, from_partition, read_parts
from .shuffle import Summary, joined, merge, split

# A block of this many nonzeros takes about half a gigabyte with its indexes.
_NONZEROS_PER_BLOCK = 2**23


def _damped(block: SparseBlock) -> SparseBlock:
    require_log_domain(block.values)
    return SparseBlock(block.coords, np.log1p(block.values), block.shape)


def _totals(block: SparseBlock) -> tuple[int, float]:
    return len(block.values), resolve("numpy").squared_norm(block.values)


class PartitionedTensor(Labelled):
    """A sparse tensor in blocks on a Dask cluster; the decompositions take it like any other.

    Build it with `from_frame` or `from_files` while a ``dask.distributed.Client`` is open;
    without one, the blocks are held in this process. Equal coordinates add up, whichever
    partitions they come from. Only factors, samples and partial results travel afterwards.

    Attributes
    ----------
    shape : tuple of int
    nnz : int
    dtype : numpy.dtype

    Examples
    --------
    >>> _ = (folder / "a.tns").write_text("1 1 1\\n2 2 4\\n")
    >>> _ = (folder / "b.tns").write_text("1 1 2\\n")
    >>> X = tsg.distributed.PartitionedTensor.from_files(folder / "*.tns")
    >>> X.nnz, X.norm(), tsg.cp_als(X, 1, rng=0).weights.round(1)
    (2, 5.0, array([4.]))
    """

    shape: tuple[int, ...]
    nnz: int
    dtype: np.dtype[Any]

    def __init__(self) -> None:
        raise TypeError("use PartitionedTensor.from_frame or PartitionedTensor.from_files")

    @classmethod
    def _shuffled(cls, recipes: Sequence[Any], blocks: int | None, base: int | None = None) -> Self:
        """Recipes give a `Noted` part. `base` is FROSTT's first index; None finds it out."""
        delayed, client = import_dask().delayed, current_client()
        with as_one_warning():
            parts = read_parts(recipes)
            summaries = parts.each(Summary.of)
            layout, places = joined(summaries, base)
        workers = max(len(client.nthreads()), 1) if client else 1
        needed = max(
            sum(summary.nnz for summary in summaries) / _NONZEROS_PER_BLOCK, len(summaries) ** 0.5
        )
        count = checks.optional_integer("blocks", blocks) or workers * math.ceil(needed / workers)
        shared = delayed(layout._replace(labelling=Labelling()), traverse=False)
        shares = [
            delayed(split, nout=count)(part, delayed(own, traverse=False), shared, count)
            for part, own in zip(parts.recipes(), places)
        ]
        tensor = cls.__new__(cls)
        tensor.shape, tensor.dtype, tensor._labelling = layout.shape, layout.dtype, layout.labelling
        tensor._hold(
            Blocks([delayed(merge)([share[n] for share in shares], shared) for n in range(count)])
        )
        return tensor

    def _hold(self, blocks: Blocks) -> None:
        counts, squares = zip(*blocks.each(_totals))
        self._blocks, self.nnz, self._norm = blocks, sum(counts), math.sqrt(sum(squares))

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        modes: Sequence[Any],
        values: Any = None,
        *,
        shape: Sequence[int] | None = None,
        blocks: int | None = None,
    ) -> Self:
        """From a Dask DataFrame of events, as `SparseTensor.from_frame`.

        Parameters
        ----------
        frame : dask.dataframe.DataFrame
        modes : sequence of column names
        values : column name, optional
        shape : sequence of int, optional
            Given this, the mode columns are indices from 0 and not labels.
        blocks : int, optional
            By default a multiple of the number of workers, with up to 8 million nonzeros each.
        """
        if not hasattr(frame, "to_delayed"):
            raise TypeError(
                "frame must be a Dask DataFrame; for others use SparseTensor.from_frame"
            )
        wanted = list(dict.fromkeys([*modes, *value_columns(values)]))
        if missing := [name for name in wanted if name not in frame.columns]:
            raise ValueError(
                f"the table has no column {missing[0]!r}; its columns are {list(frame.columns)}"
            )
        build = import_dask().delayed(from_partition)
        recipes = [build(part, list(modes), values, shape) for part in frame[wanted].to_delayed()]
        return cls._shuffled(recipes, blocks)

    @classmethod
    def from_files(cls, paths: Any, *, blocks: int | None = None, **options: Any) -> Self:
        """From files that the workers can read: sparse tensors, or tables of events.

        Parameters
        ----------
        paths : path, glob pattern, or sequence of paths
            Each file must fit in one worker's memory.
        blocks : int, optional
            As for `from_frame`.
        **options
            For `load`, such as `modes` and `values`. FROSTT indices start at 1 unless any file
            has a 0.
        """
        if isinstance(paths, str | os.PathLike):
            paths = sorted(glob.glob(os.fspath(paths))) or [paths]
        files = [str(Path(path).expanduser().absolute()) for path in paths]
        checks.integer("the number of paths", len(files))
        delayed, options = import_dask().delayed, options | {"progress": False}
        recipes = [delayed(from_file)(file, delayed(options, traverse=False)) for file in files]
        return cls._shuffled(recipes, blocks, options.get("index_base"))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def norm(self) -> float:
        """The Frobenius norm."""
        return self._norm

    def log1p(self) -> Self:
        """The tensor of ``log(1 + x)``."""
        damped, damp = copy.copy(self), import_dask().delayed(_damped)
        damped._hold(Blocks([damp(recipe) for recipe in self._blocks.recipes()]))
        return damped

    def __repr__(self) -> str:
        blocks = len(self._blocks.items)
        return f"PartitionedTensor(shape={self.shape}, nnz={self.nnz}, blocks={blocks})"


def blocks_of(tensor: PartitionedTensor) -> Blocks:
    return tensor._blocks


def collected(tensor: PartitionedTensor) -> SparseTensor:
    """The whole tensor, in this process."""
    coords, values = zip(*tensor._blocks.each(lambda block: (block.coords, block.values)))
    entries = np.concatenate(coords, axis=1), np.concatenate(values)
    return SparseTensor._adopt(*entries, tensor.shape, tensor._labelling)
