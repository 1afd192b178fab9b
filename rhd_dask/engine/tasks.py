"""Lazy values, and computing or persisting them under any scheduler.

Graphs are written in Dask's task specification. ``dask.delayed`` would read the same, but costs
about a millisecond per task, which is most of a small run.
"""

import itertools
import os
import pickle
import sys
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import dask
import dask.array as da
import dask.threaded
import numpy as np
from dask.core import flatten
from dask.optimization import cull
from dask.task_spec import Alias, DataNode, List, Task, TaskRef

from rhd_dask.engine.blas import one_blas_thread
from rhd_dask.process import return_free_memory

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
_BATCH_BYTES = 2**25
_SMALL_BYTES = 2**16
_SMALL_VALUES, _FEW_TASKS = 2**18, 100
_small = ContextVar("small", default=False)  # too little work to be worth threads
_kept_alive: ContextVar[list[Any]] = ContextVar("held")


def active_client() -> Any:
    """The ``distributed`` client that Dask would compute on, or None."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


@dataclass(frozen=True, eq=False)
class Lazy(Generic[T_co]):
    """A value that Dask can compute: a key, its entry in a graph, and what that entry reads."""

    key: Any
    entry: Any
    needs: tuple["Lazy[Any]", ...] = ()
    array_graph: dict[Any, Any] | None = None  # for a chunk; the entry then keeps its array alive
    inline: bool = False  # the entry goes into each task that reads it


def _run(function: Callable[..., Any], *args: Any) -> Any:
    with one_blas_thread():
        return function(*args)


def _key(name: str) -> str:
    return f"{name.strip('_')}-{os.urandom(16).hex()}"


def task(function: Callable[..., T], *args: Any, name: str | None = None) -> Lazy[T]:
    """A call to make later. Lazy arguments, alone or in lists, are replaced by their values."""
    needs: list[Lazy[Any]] = []
    key = _key(name or function.__name__)
    entry = Task(key, _run, function, *(_refer(arg, needs) for arg in args))
    return Lazy(key, entry, tuple(needs))


def _refer(arg: Any, needs: list[Lazy[Any]]) -> Any:
    """An argument as Dask takes it. What it reads is added to ``needs``."""
    if isinstance(arg, Lazy):
        needs.extend(arg.needs if arg.inline else [arg])
        return arg.entry if arg.inline else TaskRef(arg.key)
    return List([_refer(item, needs) for item in arg]) if isinstance(arg, list) else arg


class Items(Generic[T]):
    """Many small things for one task, as one string of bytes.

    Given a tuple of them, the client would hash each, and the scheduler would build each anew.
    """

    def __init__(self, items: Iterable[T]) -> None:
        self._bytes, self._token = pickle.dumps([*items]), uuid.uuid4().hex

    def __iter__(self) -> Iterator[T]:
        return iter(pickle.loads(self._bytes))

    def __dask_tokenize__(self) -> str:
        return self._token


def literal(value: T) -> Lazy[T]:
    """Put a value that many tasks read into the graph, once.

    Small arrays go with each task instead: a node would draw them all to the worker that has it.
    """
    key, arrays = _key("shared"), value if isinstance(value, tuple) else (value,)
    small = all(isinstance(a, np.ndarray) and a.nbytes <= _SMALL_BYTES for a in arrays)
    return Lazy(key, DataNode(key, value), inline=small)


def within_reader(part: Lazy[T]) -> Lazy[T]:
    """Have a cheap task run inside each task that reads it, and not be a task of its own."""
    return replace(part, inline=True)


def chunks_of(array: da.Array) -> list[Lazy[np.ndarray]]:
    """The chunks of a Dask array, in C order."""
    keys = list(flatten(array.__dask_keys__()))
    graph = dict(array.__dask_optimize__(array.__dask_graph__(), keys))
    return [Lazy(key, array, array_graph=graph) for key in keys]


def inlined(chunk: Lazy[T]) -> Lazy[T]:
    """Have a chunk computed inside the one task that reads it, so that it never travels."""
    if chunk.array_graph is None:
        return chunk
    entry = chunk.array_graph[chunk.key]
    while isinstance(entry, Alias) and entry.target in chunk.array_graph:
        entry = chunk.array_graph[entry.target]
    if not isinstance(entry, Task):
        return chunk
    needs = tuple(replace(chunk, key=key) for key in entry.dependencies)
    return Lazy(chunk.key, entry, needs, inline=True)


@dataclass(frozen=True, eq=False)
class Deferred:
    """A chunk that the task which is given it computes when it needs it, and not before."""

    entry: Task

    @classmethod
    def of(cls, chunk: Lazy[np.ndarray]) -> "Deferred | None":
        """None where the chunk needs the results of other tasks."""
        own = inlined(chunk)
        is_alone = own.inline and not own.needs and isinstance(own.entry, Task)
        return cls(own.entry) if is_alone else None

    def load(self) -> np.ndarray:
        return self.entry()


def graph_of(parts: Sequence[Lazy[Any]]) -> dict[Any, Any]:
    """The Dask graph that computes some values."""
    graph: dict[Any, Any] = {}
    arrays: dict[int, tuple[dict[Any, Any], list[Any]]] = {}
    pending = list(parts)
    while pending:
        part = pending.pop()
        if part.array_graph is not None:
            arrays.setdefault(id(part.array_graph), (part.array_graph, []))[1].append(part.key)
        elif part.key not in graph:
            graph[part.key] = part.entry
            pending += part.needs
    for whole, keys in arrays.values():
        # Dask's optimizer drops the entries of futures, which the scheduler knows by their keys.
        graph.update(cull(whole, [key for key in keys if key in whole])[0])
    return graph


def reduce_tree(merge: Callable[..., Any], parts: Sequence[Lazy[T]], fan_in: int = 8) -> Lazy[T]:
    """Merge neighbouring parts, in order, until one is left."""
    while len(parts) > 1:
        groups = [list(parts[k : k + fan_in]) for k in range(0, len(parts), fan_in)]
        parts = [task(merge, group) if len(group) > 1 else group[0] for group in groups]
    return parts[0]


def compute(parts: Sequence[Lazy[T]]) -> list[T]:
    """Compute small results and bring them to the client."""
    get = dask.base.get_scheduler() or (_call_in_turn if _small.get() else dask.threaded.get)
    return list(get(graph_of(parts), [part.key for part in parts])) if parts else []


def _call_in_turn(graph: dict[Any, Any], keys: list[Any]) -> Sequence[Any]:
    """Call a few small tasks directly. Ordering and tracking them would take as long as they do."""
    if len(graph) > _FEW_TASKS or not all(isinstance(e, Task | DataNode) for e in graph.values()):
        return dask.get(graph, keys)
    values: dict[Any, Any] = {}
    return [_value(graph, key, values) for key in keys]


def _value(graph: dict[Any, Any], key: Any, values: dict[Any, Any]) -> Any:
    if key not in values:
        entry = graph[key]
        values[key] = entry({need: _value(graph, need, values) for need in entry.dependencies})
    return values[key]


def compute_into(targets: Sequence[np.ndarray], parts: Sequence[Lazy[np.ndarray]]) -> None:
    """Compute arrays into places on the client. Its own threads write there themselves."""
    if dask.base.get_scheduler() is None:
        compute([task(np.copyto, *pair) for pair in zip(targets, parts, strict=True)])
        return
    values = in_batches(
        compute, parts, sum(target.nbytes for target in targets) // len(targets) + 1
    )
    for target, value in zip(targets, values, strict=True):
        target[...] = value


def persist(parts: Sequence[Lazy[T]]) -> list[Lazy[T]]:
    """Compute results and leave them where they are. Dask recomputes any that a worker loses."""
    client = active_client()
    if client is None:
        return [literal(value) for value in compute(parts)]
    futures = client.get(graph_of(parts), [part.key for part in parts], sync=False)
    sys.modules["distributed"].wait(futures)
    for future in futures:
        # Dask may have to recompute it, so the run's scratch files must live as long as it does.
        weakref.finalize(future, _release, _kept_alive.get([]))
        if future.status in ("error", "cancelled"):
            future.result()
    return [Lazy(future.key, future) for future in futures]


def _release(resources: list[Any]) -> None:
    """Do nothing: the finalizer that calls this has held the resources until now."""


def in_batches(
    verb: Callable[[list[Lazy[Any]]], list[Any]], parts: Iterable[Lazy[Any]], bytes_each: int
) -> Iterator[Any]:
    """Apply ``compute`` or ``persist`` to a few parts at a time, and yield the results.

    What passes between the client and the workers is copied several times on its way, which the
    client could not afford for all of it at once.
    """
    parts = iter(parts)
    while batch := list(itertools.islice(parts, max(_BATCH_BYTES // bytes_each, 1))):
        yield from verb(batch)
        return_free_memory()


@contextmanager
def run_context(n_values: int) -> Iterator[None]:
    """The context of one run on the client, over about ``n_values`` values.

    It limits BLAS to one thread, computes small runs without threads, and owns what ``keep_alive``
    is given.
    """
    small, held = _small.set(n_values <= _SMALL_VALUES), _kept_alive.set([])
    try:
        with one_blas_thread():
            yield
    finally:
        _small.reset(small)
        _kept_alive.reset(held)


def keep_alive(resource: Any) -> None:
    """Keep something alive until the run has ended and its persisted results are released."""
    _kept_alive.get().append(resource)


def as_array(
    parts: Sequence[Lazy[np.ndarray]], chunks: tuple[tuple[int, ...], ...], dtype: Any
) -> da.Array:
    """The Dask array whose chunks, in C order, are ``parts``."""
    name, graph = _key("array"), graph_of(parts)
    for index, part in zip(np.ndindex(*map(len, chunks)), parts, strict=True):
        graph[name, *index] = Alias((name, *index), part.key)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def persist_array(array: Any) -> Any:
    """Persist a Dask array; return any other as it is."""
    if not isinstance(array, da.Array):
        return array
    return as_array(persist(chunks_of(array)), array.chunks, array.dtype)
