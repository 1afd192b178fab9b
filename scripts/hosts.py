"""Several hosts on one machine: network namespaces on a bridge that has a namespace of its own.

No host has a route out, and the machine's own interfaces and mounts are not touched.
"""

import os
import shutil
import signal
import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

_NET = "10.97.0"


def why_not() -> str | None:
    """The reason that hosts cannot be made here, if there is one."""
    if missing := [name for name in ("ip", "nsenter", "mount") if not shutil.which(name)]:
        return f"{', '.join(missing)} is not installed"
    try:
        with Network(Path()) as network:
            network.wire("probe")
    except subprocess.CalledProcessError as error:
        return f"network namespaces cannot be made ({error.stderr.strip()})"
    return None


def _call(*command: str) -> None:
    subprocess.run(command, check=True, capture_output=True, text=True)


class Network(ExitStack):
    """Hosts that share ``folder``. Each has its own working and temporary folder under it."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder, self._prefix = folder, f"rhd{os.getpid()}"
        self._addresses: dict[str, str] = {}

    def wire(self, host: str) -> str:
        """The address of a host, which is made when it is first named."""
        if not self._addresses:
            self._namespace("switch")
            self._ip("switch", "link", "add", "bridge0", "up", "type", "bridge")
        if host not in self._addresses:
            self._addresses[host] = f"{_NET}.{len(self._addresses) + 1}"
            peer = "peer", "name", "eth0", "netns", self._namespace(host)
            self._ip("switch", "link", "add", f"to-{host}", "type", "veth", *peer)
            self._ip("switch", "link", "set", f"to-{host}", "up", "master", "bridge0")
            self._ip(host, "address", "add", f"{self._addresses[host]}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                self._ip(host, "link", "set", device, "up")
        return self._addresses[host]

    def start(self, host: str, *command: Any, **options: Any) -> subprocess.Popen:
        """Start a program on a host, with mounts of its own. It is killed with the network."""
        self.wire(host)
        (own := self._folder / "hosts" / host).mkdir(parents=True, exist_ok=True)
        variables = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        program = subprocess.Popen(
            ["ip", "netns", "exec", f"{self._prefix}-{host}", *map(str, command)],
            cwd=own,
            env=variables | {"TMPDIR": str(own)},
            text=True,
            start_new_session=True,
            **{"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, **options},
        )
        self.callback(kill, program)
        return program

    def cut(self, host: str) -> None:
        """Drop every packet from and to a host, and tell nobody."""
        self._ip("switch", "link", "set", f"to-{host}", "nomaster")

    def _namespace(self, host: str) -> str:
        name = f"{self._prefix}-{host}"
        _call("ip", "netns", "add", name)
        self.callback(_call, "ip", "netns", "delete", name)
        return name

    def _ip(self, host: str, *command: str) -> None:
        _call("ip", "-n", f"{self._prefix}-{host}", *command)


def kill(program: subprocess.Popen) -> None:
    """End a program and its children, as a power cut would."""
    if program.returncode is None:
        with suppress(ProcessLookupError):
            os.killpg(program.pid, signal.SIGKILL)
        program.wait()


def mount(program: subprocess.Popen, *arguments: Any) -> None:
    """Mount something for one started program alone."""
    if os.readlink(f"/proc/{program.pid}/ns/mnt") == os.readlink("/proc/self/ns/mnt"):
        raise RuntimeError("The program has no mounts of its own.")
    _call("nsenter", "--target", str(program.pid), "--mount", "mount", *map(str, arguments))
