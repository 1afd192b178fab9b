"""How much of the running Dask computation is done, under any scheduler."""

from typing import Any

from dask.callbacks import Callback

from rhd_dask.engine.tasks import active_client

_FINISHED = ("memory", "erred", "forgotten")


class TaskProgress(Callback):
    """A context that counts the local schedulers' tasks. A cluster's are counted when asked for."""

    def __init__(self) -> None:
        super().__init__()
        self._goals: set[int] = set()
        self._left = self._total = 0

    def _start_state(self, _: Any, state: dict[str, Any]) -> None:
        self._left = self._total = len(state["ready"]) + len(state["waiting"])

    def _posttask(self, *_: Any) -> None:
        self._left -= 1

    def share_done(self) -> float | None:
        """The share of the present computation's tasks that is done; None between computations."""
        if (client := active_client()) is not None:
            goals, self._left = client.run_on_scheduler(_unfinished, client.id)
            self._total = max(self._total, self._left) if goals & self._goals else self._left
            self._goals = goals
        return 1 - self._left / self._total if self._left > 0 else None


def _unfinished(client: str, dask_scheduler: Any) -> tuple[set[int], int]:
    """What a client waits for, as hashes, and the number of tasks that this still takes."""
    goals = [t for t in dask_scheduler.clients[client].wants_what if t.state not in _FINISHED]
    seen, pending = set(goals), list(goals)
    while pending:
        for needed in pending.pop().waiting_on or ():
            if needed not in seen:
                seen.add(needed)
                pending.append(needed)
    return {hash(task.key) for task in goals}, len(seen)
