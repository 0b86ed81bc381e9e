"""Let several runs on one tensor share their passes over it (concurrent ALS, Psarras et al. 2022).

A pass with a few columns is bound by reading the tensor, so many more come almost free. Each run
is a greenlet, which pauses when it needs a pass. The factors of the paused runs are then put side
by side for one product. Only one run is ever active, on the caller's thread, so results repeat.
"""

import contextvars
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

from greenlet import getcurrent, greenlet

from ..backends import Array, home_of
from ..intake.warning import held_back


class Pass(NamedTuple):
    """A product with factors, which has a row for each of their columns."""

    name: Hashable  # passes of one name differ only in their factors
    product: Callable[[Sequence[Array]], Array]
    factors: Sequence[Array]
    most_columns: int  # that one product should take

    @property
    def columns(self) -> int:
        return self.factors[0].shape[1]


class _Run(greenlet):
    waits_for: Pass


def take_part_in(request: Pass) -> Array:
    """The result of a pass, which is shared with the other runs if this is one of several."""
    if not isinstance(run := getcurrent(), _Run):
        return request.product(request.factors)
    assert run.parent is not None
    run.waits_for = request
    return run.parent.switch()


def _side_by_side(requests: Sequence[Pass]) -> Iterator[Array]:
    first = requests[0]
    xp, by_mode = home_of(first.factors[0]).xp, zip(*(request.factors for request in requests))
    rows = first.product([f[0] if len(f) == 1 else xp.concatenate(f, axis=1) for f in by_mode])
    for request in requests:
        yield rows[: request.columns]
        rows = rows[request.columns :]


def _next_group(paused: Sequence[_Run]) -> tuple[list[_Run], bool]:
    """The runs that fill one product best, and whether more are waiting than fit in it."""
    queues = defaultdict(list)
    for run in paused:
        queues[run.waits_for.name].append(run)
    queue = max(queues.values(), key=lambda runs: sum(run.waits_for.columns for run in runs))
    room, group = queue[0].waits_for.most_columns, list[_Run]()
    for run in queue:
        if not group or run.waits_for.columns <= room:
            group.append(run)
            room -= run.waits_for.columns
    return group, len(group) < len(queue)


def _serve(group: Sequence[_Run]) -> None:
    """An error or Ctrl-C is raised inside a run, which handles it as if it were alone."""
    try:
        answers = deque(_side_by_side([run.waits_for for run in group]))
    except BaseException as error:
        group[0].throw(error)
        return
    for run in group:
        del run.waits_for
        run.switch(answers.popleft())


def run_together(tasks: Sequence[Callable[[], None]]) -> None:
    """Run all tasks. To save memory, the next one starts only while a product has room to spare."""
    waiting, paused = deque(tasks), list[_Run]()
    with held_back():
        try:
            while waiting or paused:
                group, is_full = _next_group(paused) if paused else ([], False)
                if waiting and not is_full:
                    paused.append(run := _Run(waiting.popleft()))
                    run.gr_context = contextvars.copy_context()
                    run.switch()
                else:
                    _serve(group)
                paused = [run for run in paused if not run.dead]
        finally:
            for run in paused:
                run.throw()  # which unwinds it
