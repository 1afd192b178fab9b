"""A scheduler plugin that keeps tasks away from paused, hung or mismatched workers.

Dask leaves a task with a worker that has paused or hangs, and gives tasks to any worker that joins.
The supervisor acts only while a command is connected, and only when that command polls it for a
report. ``watchdog`` is the client's side.
"""

import asyncio
import functools
import pickle
import pkgutil
import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import psutil
from distributed import SchedulerPlugin, Status
from distributed.protocol.serialize import Serialized, deserialize

from rhd_dask import __version__, process
from rhd_dask.dask_private import replace_stream_handler

# Uses only the standard library, so that it runs where rhd-dask is missing or different.
installed_version = functools.partial(pkgutil.resolve_name, "rhd_dask:__version__")

POLL_SECONDS = 1.0
"""How often a command asks for a report."""
_PAUSE_SECONDS = 3.0  # most pauses end sooner, once the worker has spilled
_MIN_PATIENCE = 10.0  # a healthy worker is silent for seconds while it imports
_BUSY_SHARE = 0.05  # of a core; Dask's own threads take less while a task waits
_STATUS_CHANGE = "worker-status-change"


class Activity(NamedTuple):
    """What a worker has done since it started."""

    cpu_seconds: float  # outside its event loop, and in its child processes
    steps: int  # reads and transfers
    n_running: int

    def has_advanced_since(self, earlier: "Activity", seconds: float) -> bool:
        computes = self.cpu_seconds - earlier.cpu_seconds > _BUSY_SHARE * seconds
        return computes or self.steps != earlier.steps


def _activity(dask_worker: Any) -> Activity:
    """Runs on a worker's event loop."""
    seconds = time.process_time() - time.thread_time()
    own = psutil.Process()
    seconds += sum(own.cpu_times()[2:4])
    for child in own.children(recursive=True):
        try:
            seconds += sum(child.cpu_times()[:2])
        except psutil.Error:
            continue
    steps = process.read_count() + dask_worker.state.transfer_incoming_count_total
    return Activity(seconds, steps, len(dask_worker.active_keys))


@dataclass
class _WorkerHealth:
    """What is known of a worker. Durations count only time during which commands were polling."""

    version: str | None = None  # "no rhd-dask" or "rhd-dask 1.2", once it has answered
    wants_to_run: bool = False
    hangs: bool = False
    last_seen: float = 0.0
    silent_seconds: float = 0.0
    paused: float = 0.0
    stalled_seconds: float = 0.0  # with tasks running, and no sign that they advance
    activity: tuple[Activity, float] | None = None
    query: "asyncio.Task[None] | None" = None

    @property
    def is_other_version(self) -> bool:
        return self.version not in (None, f"rhd-dask {__version__}")

    @property
    def is_suspended(self) -> bool:
        return self.version is None or self.is_other_version or self.hangs


@dataclass
class _Command:
    timeout: float
    stalled: float = 0.0
    notices: list[str] = field(default_factory=list)
    lost: list[str] = field(default_factory=list)  # workers dropped since the last progress

    @property
    def patience(self) -> float:
        """Seconds until a stuck worker's tasks are moved. Half the timeout is left to redo them."""
        return max(self.timeout / 2, _MIN_PATIENCE)


class Report(NamedTuple):
    """The state of the cluster, as the supervisor reports it to a command."""

    notices: list[str]  # each is delivered once
    failure: str | None
    n_workers: int
    n_available: int
    n_unchecked: int
    other_versions: list[str]


def supervise(client: str, timeout: float, dask_scheduler: Any) -> None:
    """Start supervising for a client. Several share one supervisor."""
    if _Supervisor.name not in dask_scheduler.plugins:
        dask_scheduler.add_plugin(_Supervisor(dask_scheduler))
    dask_scheduler.plugins[_Supervisor.name].add_command(client, timeout)


class _Supervisor(SchedulerPlugin):
    """Suspends an unfit worker by marking it as paused, whatever status it reports itself."""

    name = "rhd-dask-supervisor"

    def __init__(self, scheduler: Any) -> None:
        self._scheduler = scheduler
        self._commands: dict[str, _Command] = {}
        self._workers: dict[str, _WorkerHealth] = {}
        self._advanced, self._last_poll = False, time.monotonic()
        self._set_status = replace_stream_handler(scheduler, _STATUS_CHANGE, self._status_changed)
        scheduler.handlers["rhd_report"] = self._report

    def add_command(self, client: str, timeout: float) -> None:
        self._commands[client] = _Command(timeout)
        for address, state in self._scheduler.workers.items():
            # The command waits until these workers have reported their version.
            if address not in self._workers:
                self._workers[address] = _WorkerHealth(wants_to_run=state.status == Status.running)
                self._start_query(address)

    def remove_client(self, scheduler: Any, client: str) -> None:
        """After the last command, the scheduler's other users get all their workers back."""
        if self._commands.pop(client, None) and not self._commands:
            workers, self._workers = self._workers, {}
            for address, worker in workers.items():
                if worker.wants_to_run:
                    self._set_running(address, True)

    def add_worker(self, scheduler: Any, worker: str) -> None:
        if self._commands:
            self._workers[worker] = _WorkerHealth()

    def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
        if (gone := self._workers.pop(worker, None)) and gone.query:
            gone.query.cancel()

    def transition(self, key: Any, start: str, finish: str, *_: Any, **details: Any) -> None:
        if finish == "memory":
            self._advanced = True
            if worker := self._workers.get(details.get("worker", "")):
                worker.stalled_seconds = 0.0

    def _status_changed(self, status: str, worker: str, stimulus_id: str) -> None:
        """Intercept a worker's report that it is running, which would get it its first task."""
        if health := self._workers.get(worker):
            health.wants_to_run = status == "running"
            if health.wants_to_run and health.is_suspended:
                self._start_query(worker)
                return
        self._set_status(status=status, worker=worker, stimulus_id=stimulus_id)

    def _set_running(self, address: str, runs: bool) -> None:
        state = self._scheduler.workers.get(address)
        if state and state.status in (Status.init, Status.running, Status.paused):
            status = "running" if runs else "paused"
            self._set_status(status=status, worker=address, stimulus_id=_stimulus_id())

    def _start_query(self, address: str) -> None:
        """Ask a worker for its version or, once that is known, its activity.

        The query runs in the background, so a hung worker does not block the supervisor.
        """
        worker = self._workers[address]
        if worker.query is None or worker.query.done():
            worker.query = asyncio.create_task(self._query(address, worker))

    async def _query(self, address: str, worker: _WorkerHealth) -> None:
        function = installed_version if worker.version is None else _activity
        if worker.is_other_version:
            return
        try:
            answer = await self._scheduler.rpc(address).run(function=pickle.dumps(function))
            result = answer["result"]
            if isinstance(result, Serialized):  # a scheduler does not deserialize replies
                result = deserialize(result.header, result.frames)
        except OSError:  # it is asked again at the next poll
            return
        except Exception:  # whatever importing rhd-dask raises there
            result = None
        if self._workers.get(address) is not worker:
            return
        was_suspended = worker.is_suspended
        if worker.version is None:
            worker.version = f"rhd-dask {result}" if result else "no rhd-dask"
            if worker.is_other_version:
                self._notify(f"{self._version_mismatch(address)}, so it gets no task")
        elif result:
            now, activity = time.monotonic(), Activity(*result)
            if worker.activity and activity.has_advanced_since(
                worker.activity[0], now - worker.activity[1]
            ):
                worker.stalled_seconds = 0.0
                self._advanced = self._advanced or not worker.hangs
            worker.activity = activity, now
            worker.hangs = worker.hangs and activity.n_running > 0
        if was_suspended and worker.wants_to_run:
            self._set_running(address, not worker.is_suspended)

    async def _report(self, client: str) -> tuple[Any, ...]:
        """Check the workers, reschedule stuck tasks, and return a ``Report`` as a tuple."""
        command, now = self._commands[client], time.monotonic()
        # Cap the time charged to workers: a long gap means a busy scheduler or a sleeping machine.
        seconds, self._last_poll = min(now - self._last_poll, 2 * POLL_SECONDS), now
        patience = min(each.patience for each in self._commands.values())
        for address in list(self._workers):
            if address in self._workers:
                await self._check_worker(address, seconds, patience)
        available, is_waited_for = self._available_workers(), self._has_work_waiting()
        for each in self._commands.values():
            if self._advanced or (available and not is_waited_for):
                each.stalled, each.lost = 0.0, []
            else:
                each.stalled += seconds
        self._advanced = False
        notices, command.notices = command.notices, []
        limit = 2 * command.patience if self._scheduler.running else command.timeout
        return tuple(
            Report(
                notices,
                self._failure_message(command, limit) if command.stalled >= limit else None,
                len(self._workers),
                len(available),
                sum(w.version is None and w.wants_to_run for w in self._workers.values()),
                [self._version_mismatch(a) for a, w in self._workers.items() if w.is_other_version],
            )
        )

    async def _check_worker(self, address: str, seconds: float, patience: float) -> None:
        worker, state = self._workers[address], self._scheduler.workers[address]
        is_silent, worker.last_seen = state.last_seen == worker.last_seen, state.last_seen
        is_paused = state.status == Status.paused and not worker.is_suspended
        worker.silent_seconds = worker.silent_seconds + seconds if is_silent else 0.0
        worker.paused = worker.paused + seconds if is_paused else 0.0
        worker.stalled_seconds = worker.stalled_seconds + seconds if state.executing else 0.0
        if worker.version is None or worker.hangs or worker.stalled_seconds > patience / 8:
            self._start_query(address)
        if worker.silent_seconds >= patience:
            fault = f"{self._name(address)} gave no sign of life for {worker.silent_seconds:.0f} s"
            self._notify(f"The worker {fault}, and is dropped")
            for command in self._commands.values():
                command.lost.append(fault)
            await self._scheduler.remove_worker(address, stimulus_id=_stimulus_id())
        elif worker.stalled_seconds >= patience and not worker.hangs:
            if self._available_workers() - {address} and all(map(self._is_ours, state.executing)):
                worker.hangs = True
                self._set_running(address, False)
                self._reschedule(state, list(state.processing), "hangs in a task")
        elif worker.paused >= min(_PAUSE_SECONDS, patience) and self._scheduler.running:
            waiting = [task for task in state.processing if task not in state.executing]
            self._reschedule(state, waiting, "is paused, out of memory")

    def _available_workers(self) -> set[str]:
        """The workers that can take a task now."""
        running = {state.address for state in self._scheduler.running}
        return {
            address
            for address, worker in self._workers.items()
            if address in running
            and not worker.is_suspended
            and worker.silent_seconds < _MIN_PATIENCE
        }

    def _reschedule(self, state: Any, tasks: list[Any], why: str) -> None:
        """Give a worker's tasks back to the scheduler, which places them anew."""
        if tasks:
            self._notify(f"The worker {self._name(state.address)} {why}, so its work moves")
        for task in tasks:
            if task.processing_on is state:
                self._scheduler.transitions({task.key: "released"}, _stimulus_id())

    def _is_ours(self, task: Any) -> bool:
        """Whether a command needs this task. Other users' tasks may be idle on purpose."""
        pending, seen = [task], {task}
        while pending:
            task = pending.pop()
            if any(client.client_key in self._commands for client in task.who_wants or ()):
                return True
            pending += task.dependents - seen
            seen |= task.dependents
        return False

    def _has_work_waiting(self) -> bool:
        """Whether a command waits for a task that is not just in line behind other users' tasks."""
        wanted = (
            task for name in self._commands for task in self._scheduler.clients[name].wants_what
        )
        if all(task.state in ("memory", "erred") for task in wanted):
            return False
        available = [self._scheduler.workers[address] for address in self._available_workers()]
        return not available or not all(
            state.executing and not any(map(self._is_ours, state.executing)) for state in available
        )

    def _failure_message(self, command: _Command, seconds: float) -> str:
        faults = list(command.lost)
        for address, worker in self._workers.items():
            name, state = self._name(address), self._scheduler.workers[address]
            if worker.is_other_version:
                faults.append(f"{name} has {worker.version}")
            elif worker.silent_seconds > 2 * POLL_SECONDS or worker.version is None:
                faults.append(f"{name} gives no sign of life")
            elif worker.hangs or state.executing:
                faults.append(f"{name} hangs in a task, perhaps on a disk or a server")
            elif worker.paused:
                faults.append(f"{name} is paused, out of memory")
            elif state.processing:
                faults.append(f"{name} waits for data from another")
        if not self._workers:
            cause = "there has been no worker"
        elif all(worker.paused for worker in self._workers.values()):
            cause = "every worker has been out of memory"
        else:
            cause = "no task has advanced"
        named = "".join(f" The worker {fault}." for fault in faults[:8])
        more = f" {len(faults) - 8} more have such faults." if len(faults) > 8 else ""
        return (
            f"For {seconds:g} s {cause}.{named}{more} Check the cluster and its memory "
            "limit, or raise the timeout."
        )

    def _name(self, address: str) -> str:
        name = str(self._scheduler.workers[address].name)
        return address if name == address else f"{address} ({name})"

    def _version_mismatch(self, address: str) -> str:
        has = self._workers[address].version
        return f"The worker {self._name(address)} has {has}, and this client has {__version__}"

    def _notify(self, notice: str) -> None:
        for command in self._commands.values():
            command.notices.append(notice)


def _stimulus_id() -> str:
    return f"rhd-supervisor-{time.time()}"
