"""Count the memory that a new worker will hold once it has loaded our libraries.

The scheduler knows only the least that a worker held in the last half minute. That leaves out what
the first job loads, which is 100 MB more where CuPy and pandas are installed.
"""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace

from distributed import Client

from dasknys._running.internals import on_client, on_worker
from dasknys._running.internals.notes import Worker
from dasknys._running.watch import wait_for

_MOST_LIBRARIES = 250_000_000
# For each client, the bytes by worker's identity.
_footprints: weakref.WeakKeyDictionary[Client, dict[str, int]] = weakref.WeakKeyDictionary()


def counted(client: Client, workers: Sequence[Worker], check: Callable[[], None]) -> list[Worker]:
    """The workers, with that among what they have in use. Each is asked once."""
    known = _footprints.setdefault(client, {})
    if new := {each.address: each.identity for each in workers if each.identity not in known}:
        asking = on_client.run(client, on_worker.footprint, list(new))
        answers = wait_for(client, asking, check, lambda: 1.0)
        known |= {new[address]: nbytes for address, nbytes in answers.items()}
    return [_counting(worker, known.get(worker.identity, 0)) for worker in workers]


def _counting(worker: Worker, footprint: int) -> Worker:
    # At most the libraries, since the rest of what it held when asked may have been freed.
    unseen = min(footprint - worker.in_use, _MOST_LIBRARIES)
    return replace(worker, in_use=worker.in_use + max(0, unseen))
