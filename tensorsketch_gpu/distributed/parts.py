"""Read the parts of a sparse tensor on the workers, and bring their warnings to the client."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..backends import Array
from ..intake.events import EventTable, events_of
from ..intake.frames import table_of
from ..intake.warning import gathered, warn
from ..tensors.sparse import SparseTensor, as_sparse_tensor
from .cluster import Blocks, import_dask


class Noted:
    """A part, and what was said while it was read. Not a tuple, which Dask would look into."""

    def __init__(self, part: Any, notes: Sequence[str] = ()) -> None:
        self.part, self.notes = part, notes


def from_partition(frame: Any, modes: Sequence[Any], values: Any, shape: Any) -> Noted:
    frame = frame.to_pandas() if hasattr(frame, "to_pandas") else frame  # a partition on a GPU
    if shape is None:
        with gathered() as notes:
            return Noted(table_of(frame, modes, values), notes)
    amounts = np.ones(len(frame)) if values is None else frame[values].to_numpy()
    return Noted(SparseTensor([frame[name].to_numpy() for name in modes], amounts, shape))


def from_file(path: str, options: dict[str, Any]) -> Noted:
    # Only where files are read; see the package's __getattr__.
    from ..io.load import LoadOptions, load_part

    with gathered() as notes:
        found = load_part(Path(path), LoadOptions(**options, is_part=True))
    part = found if isinstance(found, EventTable) else as_sparse_tensor(found)
    if part is None:
        raise ValueError(
            f"{path} holds a {type(found).__name__}, and not part of a sparse tensor; to stack "
            "dense files, save a model by tucker --one-pass, and decompose that"
        )
    return Noted(part, notes)


def _sums(noted: Noted) -> Array | float:
    return noted.part.sums() if isinstance(noted.part, EventTable) else 0.0


def _cleaned(noted: Noted, everywhere: Array | float) -> Noted:
    if not isinstance(noted.part, EventTable):
        return noted
    with gathered() as notes:
        events = events_of(noted.part, everywhere - _sums(noted))
    return Noted(events, [*noted.notes, *notes])


def read_parts(recipes: Sequence[Any]) -> Blocks:
    """`Events` or sparse tensors. A last row may be the total of all parts, so sums come first."""
    delayed, read = import_dask().delayed, Blocks(recipes)
    everywhere = sum(read.each(_sums))
    cleaned = Blocks([delayed(_cleaned)(recipe, everywhere) for recipe in read.recipes()])
    for notes in cleaned.each(lambda noted: noted.notes):
        for note in notes:
            warn(note)
    return Blocks([recipe.part for recipe in cleaned.recipes()])
