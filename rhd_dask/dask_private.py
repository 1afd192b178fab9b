"""Every use of a name that Dask does not promise to keep. Check this file when Dask changes.

``distributed`` is imported only when it is needed, since the command starts faster without it.
"""

from collections.abc import Callable
from typing import Any


def meta_of(collection: Any) -> Any:
    """The empty array or frame that has the types of a Dask collection."""
    return collection._meta


def plain_graph(collection: Any) -> dict[Any, Any]:
    """A collection's graph as it was built, with every entry in the task specification."""
    from dask._task_spec import convert_legacy_graph

    return convert_legacy_graph(dict(collection.__dask_graph__()))


def is_read(entry: Any) -> bool:
    """Whether an entry of a graph reads a chunk from the source of ``from_array``, with no lock."""
    from dask.array.core import getter, getter_nofancy

    return getattr(entry, "func", None) in (getter, getter_nofancy) and not any(entry.args[3:])


def is_slicing(entry: Any) -> bool:
    """Whether an entry of a graph indexes one other chunk."""
    from dask.array.chunk import getitem

    return getattr(entry, "func", None) is getitem and len(entry.dependencies) == 1


def new_work_folder(parent: str, prefix: str) -> tuple[str, Callable[[], None]]:
    """Make a locked folder; return its path and a function that removes it.

    Folders in ``parent`` whose process has ended are removed too.
    """
    from distributed.diskutils import WorkSpace

    folder = WorkSpace(parent).new_work_dir(prefix=prefix)
    return folder.dir_path, folder.release


def busy_workers() -> list[Any]:
    """The workers in this process that are running a task."""
    from distributed import Worker

    return [worker for worker in Worker._instances if worker.state.executing]


def replace_stream_handler(
    scheduler: Any, message: str, handler: Callable[..., Any]
) -> Callable[..., Any]:
    """Have a scheduler pass one kind of message to ``handler``; return the handler it had."""
    previous = scheduler.stream_handlers[message]
    scheduler.stream_handlers[message] = handler
    return previous
