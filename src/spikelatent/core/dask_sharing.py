"""Arguments that all jobs share go to a Dask cluster once. Only imported where Dask is in use."""

import itertools
import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import cloudpickle
from distributed import Client, Worker, WorkerPlugin, get_worker

_LEAST_BYTES = 10_000


class _Shared(WorkerPlugin):
    """Unlike scattered data, a plugin also reaches the worker that replaces a dead one."""

    def __init__(self, items: list[object]) -> None:
        self.items = items

    def setup(self, worker: Worker) -> None:
        """Holding the items is all that it does."""


class _Reference(NamedTuple):
    plugin: str
    place: int


def _call(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    plugins: dict[str, Any] = get_worker().plugins
    resolved = (plugins[each.plugin].items[each.place] if isinstance(each, _Reference) else each for each in arguments)
    return function(*resolved, **keywords)


@contextmanager
def sharing(client: Client, jobs: Iterable[Any]) -> Iterator[Iterable[Any]]:
    """joblib's jobs, with a reference in the place of each large argument that the first two have in common."""
    jobs = iter(jobs)
    first = list(itertools.islice(jobs, 2))
    common = [each for each in first[0][1] if any(each is other for other in first[1][1])] if len(first) == 2 else []
    items = [each for each in common if len(cloudpickle.dumps(each, pickle.HIGHEST_PROTOCOL)) >= _LEAST_BYTES]
    name = f"spikelatent-{uuid.uuid4().hex}"
    references = {id(each): _Reference(name, place) for place, each in enumerate(items)}
    client.register_plugin(_Shared(items), name)
    try:
        yield (
            (_call, (function, *(references.get(id(each), each) for each in arguments)), keywords)
            for function, arguments, keywords in itertools.chain(first, jobs)
        )
    finally:
        client.unregister_worker_plugin(name)
