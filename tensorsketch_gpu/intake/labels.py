"""Names for the modes of a tensor, and for the indices along each."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array


class Labelling(NamedTuple):
    """Each is None, or has one item per mode; a mode without labels has None.

    `numbered` has the length of each mode that came with pandas's default index. Users are not
    shown those as labels, but they are matched as the labels 0, 1, 2 and so on.
    """

    labels: tuple[Array | None, ...] | None = None
    mode_names: tuple[str, ...] | None = None
    numbered: tuple[int | None, ...] | None = None

    @property
    def order(self) -> int:
        """The number of modes; 0 if there is nothing to match by."""
        return len(self.labels or self.numbered or ())

    def labels_of(self, mode: int) -> Array | None:
        return self.labels[mode] if self.labels else None

    def numbers_of(self, mode: int) -> Array | None:
        length = self.numbered[mode] if self.numbered else None
        return None if length is None else np.arange(length)

    def name_of(self, mode: int) -> str:
        return self.mode_names[mode] if self.mode_names else f"mode {mode}"

    def label_of(self, mode: int, index: int) -> str:
        labels = self.labels_of(mode)
        return str(index if labels is None else labels[index])

    def overview(self, shape: Sequence[int]) -> list[tuple[str, int, str]]:
        """For each mode its name, its size, and a few of its labels."""

        def some_labels(mode: int, size: int) -> str:
            shown = [self.label_of(mode, index)[:40] for index in range(min(size, 3))]
            return ", ".join(
                shown + ["…"] * (size > 4) + [self.label_of(mode, size - 1)[:40]] * (size > 3)
            )

        return [
            (self.name_of(mode), size, some_labels(mode, size)) for mode, size in enumerate(shape)
        ]


def readable(labels: Array) -> Array:
    """Times in the coarsest unit that loses nothing, so that a date prints as a date."""
    for unit in ("D", "m", "s") if labels.dtype.kind == "M" else ():
        if ((coarse := labels.astype(f"datetime64[{unit}]")) == labels).all():
            return coarse
    return labels


def text_array(texts: Sequence[str]) -> Array:
    """NumPy pads every text to the longest, so texts of very unequal length stay Python's."""
    lengths = list(map(len, texts))
    is_uneven = max(lengths, default=0) * len(texts) > 4 * sum(lengths) + 16 * len(texts) + 2**16
    return np.array(texts, object if is_uneven else str)


def _as_array(items: Any) -> Array:
    """Other Python objects become text, as they could be saved only by pickle."""
    if isinstance(items, np.ndarray) and items.ndim == 1 and items.dtype.kind not in "OT":
        return items.copy()
    is_plain = all(np.isscalar(item) and not isinstance(item, str) for item in items)
    if is_plain and (array := np.array(list(items))).dtype != object:
        return array
    return text_array(list(map(str, items)))


def _one_mode(labels: Any, mode: int, size: int) -> Array:
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise TypeError(f"the labels of mode {mode} must be a sequence or None, not {labels!r}")
    items = labels if isinstance(labels, np.ndarray) else list(labels)
    if len(items) != size:
        raise ValueError(f"mode {mode} has size {size}, but {len(items)} labels were given")
    array = _as_array(items)
    array.flags.writeable = False
    return array


def take_labels(labels: Any, shape: Sequence[int]) -> Labelling:
    """Check a sequence of labels per mode, or a mapping to them from the modes' names."""
    if labels is None or isinstance(labels, Labelling):
        return labels or Labelling()
    names = tuple(map(str, labels)) if isinstance(labels, Mapping) else None
    per_mode = list(labels.values() if isinstance(labels, Mapping) else labels)
    if len(per_mode) != len(shape):
        raise ValueError(
            f"labels must have one item for each of the {len(shape)} modes (None for a mode "
            f"without labels), not {len(per_mode)}"
        )
    checked = tuple(
        None if items is None else _one_mode(items, mode, shape[mode])
        for mode, items in enumerate(per_mode)
    )
    return Labelling(checked, names)


class Labelled:
    """Gives a tensor or model its public view of a `Labelling`."""

    _labelling: Labelling

    @property
    def labels(self) -> tuple[Array | None, ...] | None:
        """For each mode, an array with a label per index, or None."""
        return self._labelling.labels

    @property
    def mode_names(self) -> tuple[str, ...] | None:
        """The name of each mode, if `labels` was given as a mapping."""
        return self._labelling.mode_names


def labelling_of(item: Labelled) -> Labelling:
    return item._labelling
