"""Climb each ladder, and list the cliffs: ``python -m bench.cliffs [WORDS]``."""

import sys
from collections.abc import Iterator

from tensorsketch_gpu.backends.memory import format_bytes

from .ladders import Ladder, Rung, all_ladders
from .worker import Cost, Worker

# A ladder ends once a call has taken this long. One that takes the second figure is stopped.
_ENOUGH_SECONDS, _MOST_SECONDS = 1.5, 10
# Below these, a difference is the machine's noise or a call's fixed cost.
_LEAST_SECONDS, _LEAST_BYTES = 0.05, 2**25
# A cliff is growth by this many times the textbook's, or a peer this many times as quick.
_STEEP = 2


def steep_steps(lower: Rung, before: Cost, rung: Rung, cost: Cost) -> Iterator[str]:
    allowed = max(rung.work / lower.work, 1) * max(before.seconds, _LEAST_SECONDS)
    if cost.failure:
        yield cost.failure
    elif cost.seconds > _STEEP * allowed:
        yield f"from {before.seconds:.2g} to {cost.seconds:.2g} s, where {allowed:.2g} s would do"
    allowed = max(rung.memory / lower.memory, 1) * max(before.peak_bytes, _LEAST_BYTES)
    if cost.peak_bytes > _STEEP * allowed:
        yield f"from {format_bytes(before.peak_bytes)} to {format_bytes(cost.peak_bytes)}"


def cliffs_of(ladder: Ladder, worker: Worker) -> Iterator[str]:
    last, is_peer_in_reach = None, True
    for rung in ladder.rungs:
        cost = worker.cost(rung, False, _MOST_SECONDS)
        found = list(steep_steps(*(last or (rung, cost)), rung, cost))
        if is_peer_in_reach and cost.seconds > _LEAST_SECONDS:
            peer = worker.cost(rung, True, _MOST_SECONDS / 3)
            is_peer_in_reach = bool(peer and not peer.failure and peer.seconds < _ENOUGH_SECONDS)
            if peer and not peer.failure and _STEEP * peer.seconds < cost.seconds:
                found.append(f"{cost.seconds:.2g} s, and the peer takes {peer.seconds:.2g} s")
        if found:
            yield f"{ladder}: shape {rung.shape}, rank {rung.rank}: {'; '.join(found)}"
        if cost.failure or cost.seconds > _ENOUGH_SECONDS:
            return
        last = rung, cost


def main() -> None:
    worker, count = Worker(), 0
    ladders = [ladder for ladder in all_ladders() if " ".join(sys.argv[1:]) in str(ladder)]
    for ladder in ladders:
        for cliff in cliffs_of(ladder, worker):
            print(cliff, flush=True)
            count += 1
    print(f"{count} cliffs on {len(ladders)} ladders")


if __name__ == "__main__":
    main()
