"""The part of the watch that runs on the scheduler, and keeps tasks from workers that are unfit.

Dask leaves a task with a worker that has paused or hangs, and gives tasks to any worker that joins.
The supervisor acts only while a command is connected, and only when that command asks for a report.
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

# Made of the standard library alone, so that it runs where rhd-dask is missing or different.
installed_version = functools.partial(pkgutil.resolve_name, "rhd_dask:__version__")

LOOK_SECONDS = 1.0
"""How often a command asks for a report."""
_PAUSE_SECONDS = 3.0  # most pauses end sooner, once the worker has spilled
_LEAST_PATIENCE = 10.0  # a sound worker is silent for seconds while it imports
_BUSY_SHARE = 0.05  # of a core; Dask's own threads take less while a task waits
_STATUS_CHANGE = "worker-status-change"


class Activity(NamedTuple):
    """What a worker has done since it started."""

    cpu_seconds: float  # outside its event loop, and in its child processes
    steps: int  # reads and transfers
    n_running: int

    def is_beyond(self, earlier: "Activity", seconds: float) -> bool:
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
    steps = process.reads_made() + dask_worker.state.transfer_incoming_count_total
    return Activity(seconds, steps, len(dask_worker.active_keys))


@dataclass
class _Watched:
    """What is known of a worker. Times are seconds for which the scheduler has been looking."""

    version: str | None = None  # "no rhd-dask" or "rhd-dask 1.2", once it has told
    wants_to_run: bool = False
    hangs: bool = False
    last_seen: float = 0.0
    silent: float = 0.0
    paused: float = 0.0
    still: float = 0.0  # with tasks running, and no sign that they advance
    activity: tuple[Activity, float] | None = None
    asking: "asyncio.Task[None] | None" = None

    @property
    def is_other_version(self) -> bool:
        return self.version not in (None, f"rhd-dask {__version__}")

    @property
    def is_benched(self) -> bool:
        return self.version is None or self.is_other_version or self.hangs


@dataclass
class _Command:
    timeout: float
    stalled: float = 0.0
    notices: list[str] = field(default_factory=list)
    lost: list[str] = field(default_factory=list)  # since a task last advanced

    @property
    def patience(self) -> float:
        """The seconds after which a worker's work moves. As many are left for others to do it."""
        return max(self.timeout / 2, _LEAST_PATIENCE)


class Report(NamedTuple):
    """What a command is told."""

    notices: list[str]  # each once
    failure: str | None
    n_workers: int
    n_able: int
    n_unchecked: int
    other_versions: list[str]


def supervise(client: str, timeout: float, dask_scheduler: Any) -> None:
    """Start supervising for a client. Several share one supervisor."""
    if _Supervisor.name not in dask_scheduler.plugins:
        dask_scheduler.add_plugin(_Supervisor(dask_scheduler))
    dask_scheduler.plugins[_Supervisor.name].add_command(client, timeout)


class _Supervisor(SchedulerPlugin):
    """A benched worker is one that the scheduler takes for paused, whatever it says itself."""

    name = "rhd-dask-supervisor"

    def __init__(self, scheduler: Any) -> None:
        self._scheduler = scheduler
        self._commands: dict[str, _Command] = {}
        self._workers: dict[str, _Watched] = {}
        self._advanced, self._looked = False, time.monotonic()
        self._set_status = scheduler.stream_handlers[_STATUS_CHANGE]
        scheduler.stream_handlers[_STATUS_CHANGE] = self._status_changed
        scheduler.handlers["rhd_report"] = self._report

    def add_command(self, client: str, timeout: float) -> None:
        self._commands[client] = _Command(timeout)
        for address, state in self._scheduler.workers.items():
            if (
                address not in self._workers
            ):  # the command waits until these have told their version
                self._workers[address] = _Watched(wants_to_run=state.status == Status.running)
                self._ask(address)

    def remove_client(self, scheduler: Any, client: str) -> None:
        """After the last command, the scheduler's other users get all their workers back."""
        if self._commands.pop(client, None) and not self._commands:
            workers, self._workers = self._workers, {}
            for address, worker in workers.items():
                if worker.wants_to_run:
                    self._run_or_bench(address, True)

    def add_worker(self, scheduler: Any, worker: str) -> None:
        if self._commands:
            self._workers[worker] = _Watched()

    def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
        if (gone := self._workers.pop(worker, None)) and gone.asking:
            gone.asking.cancel()

    def transition(self, key: Any, start: str, finish: str, *_: Any, **details: Any) -> None:
        if finish == "memory":
            self._advanced = True
            if worker := self._workers.get(details.get("worker", "")):
                worker.still = 0.0

    def _status_changed(self, status: str, worker: str, stimulus_id: str) -> None:
        """A worker gets its first task once it has said that it runs."""
        if watched := self._workers.get(worker):
            watched.wants_to_run = status == "running"
            if watched.wants_to_run and watched.is_benched:
                self._ask(worker)
                return
        self._set_status(status=status, worker=worker, stimulus_id=stimulus_id)

    def _run_or_bench(self, address: str, runs: bool) -> None:
        state = self._scheduler.workers.get(address)
        if state and state.status in (Status.init, Status.running, Status.paused):
            status = "running" if runs else "paused"
            self._set_status(status=status, worker=address, stimulus_id=_stimulus())

    def _ask(self, address: str) -> None:
        """Ask a worker for its version, or else for its activity. One that hangs is not awaited."""
        worker = self._workers[address]
        if worker.asking is None or worker.asking.done():
            worker.asking = asyncio.create_task(self._hear(address, worker))

    async def _hear(self, address: str, worker: _Watched) -> None:
        function = installed_version if worker.version is None else _activity
        if worker.is_other_version:
            return
        try:
            answer = await self._scheduler.rpc(address).run(function=pickle.dumps(function))
            told = answer["result"]
            if isinstance(told, Serialized):  # as a scheduler leaves what it receives
                told = deserialize(told.header, told.frames)
        except OSError:  # it is asked again at the next look
            return
        except Exception:  # whatever importing rhd-dask raises there
            told = None
        if self._workers.get(address) is not worker:
            return
        was_benched = worker.is_benched
        if worker.version is None:
            worker.version = f"rhd-dask {told}" if told else "no rhd-dask"
            if worker.is_other_version:
                self._tell(f"{self._other_version(address)}, so it gets no task")
        elif told:
            now, activity = time.monotonic(), Activity(*told)
            if worker.activity and activity.is_beyond(worker.activity[0], now - worker.activity[1]):
                worker.still, self._advanced = 0.0, self._advanced or not worker.hangs
            worker.activity, worker.hangs = (activity, now), worker.hangs and activity.n_running > 0
        if was_benched and worker.wants_to_run:
            self._run_or_bench(address, not worker.is_benched)

    async def _report(self, client: str) -> tuple[Any, ...]:
        """Look at the workers, move what has to be moved, and say how things stand."""
        command, now = self._commands[client], time.monotonic()
        # A gap between looks is no worker's fault: the scheduler was busy, or the machine slept.
        seconds, self._looked = min(now - self._looked, 2 * LOOK_SECONDS), now
        patience = min(each.patience for each in self._commands.values())
        for address in list(self._workers):
            if address in self._workers:
                await self._look_at(address, seconds, patience)
        able, is_waited_for = self._able(), self._has_work_waiting()
        for each in self._commands.values():
            if self._advanced or (able and not is_waited_for):
                each.stalled, each.lost = 0.0, []
            else:
                each.stalled += seconds
        self._advanced = False
        notices, command.notices = command.notices, []
        limit = 2 * command.patience if self._scheduler.running else command.timeout
        return tuple(
            Report(
                notices,
                self._failure(command, limit) if command.stalled >= limit else None,
                len(self._workers),
                len(able),
                sum(w.version is None and w.wants_to_run for w in self._workers.values()),
                [self._other_version(a) for a, w in self._workers.items() if w.is_other_version],
            )
        )

    async def _look_at(self, address: str, seconds: float, patience: float) -> None:
        worker, state = self._workers[address], self._scheduler.workers[address]
        is_silent, worker.last_seen = state.last_seen == worker.last_seen, state.last_seen
        is_paused = state.status == Status.paused and not worker.is_benched
        worker.silent = worker.silent + seconds if is_silent else 0.0
        worker.paused = worker.paused + seconds if is_paused else 0.0
        worker.still = worker.still + seconds if state.executing else 0.0
        if worker.version is None or worker.hangs or worker.still > patience / 8:
            self._ask(address)
        if worker.silent >= patience:
            fault = f"{self._name(address)} gave no sign of life for {worker.silent:.0f} s"
            self._tell(f"The worker {fault}, and is dropped")
            for command in self._commands.values():
                command.lost.append(fault)
            await self._scheduler.remove_worker(address, stimulus_id=_stimulus())
        elif worker.still >= patience and not worker.hangs:
            if self._able() - {address} and all(map(self._is_ours, state.executing)):
                worker.hangs = True
                self._run_or_bench(address, False)
                self._move(state, list(state.processing), "hangs in a task")
        elif worker.paused >= min(_PAUSE_SECONDS, patience) and self._scheduler.running:
            waiting = [task for task in state.processing if task not in state.executing]
            self._move(state, waiting, "is paused, out of memory")

    def _able(self) -> set[str]:
        """The workers that can take a task now."""
        running = {state.address for state in self._scheduler.running}
        return {
            address
            for address, worker in self._workers.items()
            if address in running and not worker.is_benched and worker.silent < _LEAST_PATIENCE
        }

    def _move(self, state: Any, tasks: list[Any], why: str) -> None:
        """Give a worker's tasks back to the scheduler, which places them anew."""
        if tasks:
            self._tell(f"The worker {self._name(state.address)} {why}, so its work moves")
        for task in tasks:
            if task.processing_on is state:
                self._scheduler.transitions({task.key: "released"}, _stimulus())

    def _is_ours(self, task: Any) -> bool:
        """Whether a command needs a task. Those of a scheduler's other users may well just wait."""
        pending, seen = [task], {task}
        while pending:
            task = pending.pop()
            if any(client.client_key in self._commands for client in task.who_wants or ()):
                return True
            pending += task.dependents - seen
            seen |= task.dependents
        return False

    def _has_work_waiting(self) -> bool:
        """Whether a command waits for a task, other than in line behind another user's."""
        wanted = (
            task for name in self._commands for task in self._scheduler.clients[name].wants_what
        )
        if all(task.state in ("memory", "erred") for task in wanted):
            return False
        able = [self._scheduler.workers[address] for address in self._able()]
        return not able or not all(
            state.executing and not any(map(self._is_ours, state.executing)) for state in able
        )

    def _failure(self, command: _Command, seconds: float) -> str:
        faults = list(command.lost)
        for address, worker in self._workers.items():
            name, state = self._name(address), self._scheduler.workers[address]
            if worker.is_other_version:
                faults.append(f"{name} has {worker.version}")
            elif worker.silent > 2 * LOOK_SECONDS or worker.version is None:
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

    def _other_version(self, address: str) -> str:
        has = self._workers[address].version
        return f"The worker {self._name(address)} has {has}, and this client has {__version__}"

    def _tell(self, notice: str) -> None:
        for command in self._commands.values():
            command.notices.append(notice)


def _stimulus() -> str:
    return f"rhd-supervisor-{time.time()}"
