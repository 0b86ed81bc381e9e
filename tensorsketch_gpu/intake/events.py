"""Turn a table of events into coordinates and labels, wherever the table came from.

Rows are cleaned part by part. Labels are then decided once, for all the parts together.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array
from .label_choice import Distinct, decided
from .warning import warn

_TOTALS = {"total", "totals", "grand total", "sum", "all", "overall"}
_AMOUNTS = {"count", "counts", "freq", "frequency", "value", "values", "amount"}
# The mode that several columns of values make.
COLUMN_MODE = "column"


class Column(NamedTuple):
    codes: Array  # for each row, its place among the distinct values; -1 for an empty cell
    distinct: Distinct


class EventTable(NamedTuple):
    modes: dict[Any, Column]
    amounts: dict[Any, Array]  # NaN for an empty cell; with no column, each row counts 1
    is_wide: bool  # whether the columns of amounts make a mode

    def sums(self) -> Array:
        return np.array([np.nansum(column, dtype=float) for column in self.amounts.values()])


class Tally(NamedTuple):
    rows: int
    incomplete: int
    columns: list[Any]  # those with empty cells


class Events(NamedTuple):
    """The rows that count, as codes into labels that are yet to be decided."""

    codes: list[Array]
    amounts: Array
    modes: dict[Any, Distinct]
    tally: Tally

    def coords(self, places: Sequence[Array]) -> Array:
        """`places` has, for each mode, the index that each code stands for."""
        coords = np.empty((len(places), len(self.amounts)), np.int64)
        for row, codes, place in zip(coords, self.codes, places):
            row[:] = place[codes]
        return coords


def value_columns(values: Any) -> list[Any]:
    return [] if values is None else list(values) if isinstance(values, list) else [values]


def warn_if_counted(names: Sequence[Any], modes: Sequence[Any], values: Any) -> None:
    """`names` are all the table's columns."""
    likely = [name for name in names if str(name).casefold() in _AMOUNTS and name not in modes]
    if values is None and likely:
        warn(
            f"each row was counted as 1, though there is a column {likely[0]!r}; to add that up, "
            f"pass values={likely[0]!r} (--values {likely[0]})"
        )


def is_total(what: str, labels: Iterable[Any], claimed: Array, *sums: Array) -> bool:
    """Whether a row or column says that it is a total, and has one of these `sums`."""
    words = {str(label).casefold().strip(" :") for label in labels} - {""}
    if not (words and words <= _TOTALS):
        return False
    is_given = ~np.isnan(claimed)
    if is_given.any() and any(np.allclose(claimed[is_given], s[is_given], 1e-4) for s in sums):
        warn(f"the last {what} is a total of the others, and was left out")
        return True
    warn(f"the last {what} is called {min(words)!r}, but is not the sum of the others, and stays")
    return False


def _ends_in_total(table: EventTable, elsewhere: Array | float) -> bool:
    if not table.amounts or not len(next(iter(table.amounts.values()))):
        return False
    labels = [known.values[codes[-1]] for codes, known in table.modes.values() if codes[-1] >= 0]
    claimed = np.array([column[-1] for column in table.amounts.values()], float)
    above = table.sums() - np.nan_to_num(claimed)
    return is_total("row", labels, claimed, above, above + elsewhere)


def _used_only(column: Column, rows: Any) -> Column:
    codes, distinct = column.codes[rows], column.distinct
    is_used = np.zeros(len(distinct.values), bool)
    is_used[codes] = True
    if is_used.all():
        return Column(codes, distinct)
    renumbered = (np.cumsum(is_used) - 1).astype(codes.dtype)
    return Column(renumbered[codes], distinct._replace(values=distinct.values[is_used]))


def _stacked(events: Events, amounts: dict[Any, Array]) -> Events:
    """The columns of amounts as one more mode, whose empty cells are not stored."""
    if COLUMN_MODE in events.modes:
        raise ValueError(
            f"the columns of values become the mode {COLUMN_MODE!r}; rename that column"
        )
    table, names = np.stack(list(amounts.values()), axis=1), np.array(list(map(str, amounts)))
    rows, columns = np.nonzero(table == table)
    modes = events.modes | {COLUMN_MODE: Distinct(names, order=names)}
    codes = [*(codes[rows] for codes in events.codes), columns]
    return Events(codes, table[rows, columns], modes, events.tally)


def events_of(table: EventTable, elsewhere: Array | float = 0.0) -> Events:
    """`elsewhere` has the sums of the data set's other parts, which a total may include."""
    body = slice(-1 if _ends_in_total(table, elsewhere) else None)
    is_empty = {name: column.codes[body] < 0 for name, column in table.modes.items()}
    if not table.is_wide:
        is_empty |= {(name,): np.isnan(column[body]) for name, column in table.amounts.items()}
    is_incomplete = np.logical_or.reduce(list(is_empty.values()))
    names = [
        n for n, empty in zip([*table.modes, *table.amounts], is_empty.values()) if empty.any()
    ]
    tally = Tally(len(is_incomplete), int(is_incomplete.sum()), names)
    rows = np.flatnonzero(~is_incomplete) if tally.incomplete else body
    columns = {name: _used_only(column, rows) for name, column in table.modes.items()}
    amounts = {name: column[rows] for name, column in table.amounts.items()}
    events = Events(
        [column.codes for column in columns.values()],
        next(iter(amounts.values())) if amounts else np.ones(tally.rows - tally.incomplete),
        {name: column.distinct for name, column in columns.items()},
        tally,
    )
    return _stacked(events, amounts) if table.is_wide else events


def _account_for(tallies: Sequence[Tally]) -> None:
    rows, incomplete = (sum(counts) for counts in zip(*(tally[:2] for tally in tallies)))
    if incomplete == rows:
        raise ValueError("the table has no rows" + " without an empty cell" * bool(rows))
    if incomplete:
        names = ", ".join(dict.fromkeys(repr(name) for t in tallies for name in t.columns))
        warn(f"{incomplete:,} of {rows:,} rows have no {names}, and were left out")


def shared_labels(
    parts: Sequence[tuple[dict[Any, Distinct], Tally]],
) -> tuple[dict[Any, Array], list[tuple[Array, ...]]]:
    """The labels of a whole data set, and for each part the places that `Events.coords` takes."""
    _account_for([tally for _, tally in parts])
    found = {name: decided([modes[name] for modes, _ in parts], name) for name in parts[0][0]}
    labels = {name: labels for name, (labels, _) in found.items()}
    return labels, list(zip(*(places for _, places in found.values())))


def entries_of(table: EventTable) -> tuple[Array, Array, None, dict[Any, Array]]:
    """The arguments of a `SparseTensor`, for a table that is the whole data set."""
    events = events_of(table)
    labels, (places,) = shared_labels([(events.modes, events.tally)])
    return events.coords(places), events.amounts, None, labels
