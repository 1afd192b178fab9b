"""Every use of a name that Dask does not promise to keep. Check this file when Dask changes.

``distributed`` is imported only when it is needed, since the command starts faster without it.
"""

from collections.abc import Callable
from typing import Any


def meta_of(collection: Any) -> Any:
    """The empty array or frame that has the types of a Dask collection."""
    return collection._meta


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
