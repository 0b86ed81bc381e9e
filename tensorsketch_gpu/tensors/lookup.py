"""Find a model's rows by their labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..backends import Array, Backend
from ..data.base import Form
from ..intake import checks
from ..intake.events import Column
from ..intake.frames import column_names, encoded_column
from ..intake.label_matching import indices_among
from ..intake.labels import Labelling
from ..intake.warning import warn
from ..objectives.objective import Objective


def by_mode(given: Mapping[Any, Any], labelling: Labelling, order: int) -> dict[int, Any]:
    """With the modes' numbers in place of their names."""
    numbers = [checks.mode_number("each mode", key, order, labelling.mode_names) for key in given]
    if len(set(numbers)) < len(numbers):
        raise ValueError(f"a mode is given twice, among {list(given)}")
    return dict(zip(numbers, given.values()))


def columns_for(table: Any, labelling: Labelling, modes: Sequence[int], order: int) -> list[Column]:
    """A table's column for each of these modes: by name, by number, or else in their order."""
    if not (isinstance(table, Mapping) or hasattr(table, "columns")):
        raise TypeError(f"a frame or a dict of columns is needed, not {type(table).__name__}")
    names = column_names(table)
    wanted = [labelling.name_of(n) if labelling.name_of(n) in names else n for n in modes]
    if labelling.mode_names is None and len(names) == len(modes) and not set(wanted) & set(names):
        wanted = names
    for mode, name in zip(modes, wanted):
        if name not in names:
            raise ValueError(
                f"a column of labels is needed for {labelling.name_of(mode)}, but there are only "
                f"{', '.join(map(str, names))}"
            )
    cells = (table[name] for name in wanted)
    columns = [
        encoded_column([c] if np.ndim(c) == 0 and not hasattr(c, "is_null") else c) for c in cells
    ]
    if len(lengths := {len(column.codes) for column in columns} - {1}) > 1:
        raise ValueError(f"the columns of labels differ in length: {sorted(lengths)}")
    return columns


def indices_of(labels: Array, labelling: Labelling, mode: int, size: int) -> Array:
    """-1 for a label that the mode lacks. A mode without labels has its indices as labels."""
    own = labelling.labels_of(mode)
    return indices_among(labels, np.arange(size) if own is None else own, labelling.name_of(mode))


class Lookup:
    """The indices of some columns of labels, in a form that has a row for an unknown label too."""

    def __init__(
        self, columns: Mapping[int, Column], labelling: Labelling, shape: Sequence[int]
    ) -> None:
        self._labelling = labelling
        self._unknown: dict[int, Any] = {}  # the first of each mode that has any
        found = []
        for mode, (codes, distinct) in columns.items():
            indices = np.append(indices_of(distinct.values, labelling, mode, shape[mode]), -1)[
                codes
            ]
            if len(unknown := np.flatnonzero(indices < 0)):
                code = codes[unknown[0]]
                self._unknown[mode] = distinct.values[code] if code >= 0 else "an empty cell"
            found.append(np.where(indices < 0, shape[mode], indices))
        self.indices = dict(zip(columns, np.broadcast_arrays(*found)))
        self._shape = shape

    def extended(self, ops: Backend, form: Form, objective: Objective) -> Form:
        """The extra row is the mode's mean if the model has a prior, and otherwise NaN."""
        remarks = []
        for mode, first in self._unknown.items():
            rows, prior = form.rows(mode), objective.prior_of(mode)
            extra = prior.centre if prior else np.full(rows.shape[1], np.nan)
            extra = ops.asarray(extra.astype(rows.dtype)[None])
            form = form.with_features(ops.xp.concatenate([rows, extra]), mode)
            count = np.count_nonzero(self.indices[mode] == self._shape[mode])
            remarks.append(
                f"{count:,} labels of {self._labelling.name_of(mode)} are not the model's (the "
                f"first is {first}), and get {'the mean of that mode' if prior else 'NaN'}"
            )
        if remarks:
            warn("; ".join(remarks))
        return form
