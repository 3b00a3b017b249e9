"""Starts and measures the programs. The one under test has a core of its own."""

import contextlib
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
HELPER_CORE, SUBJECT_CORE = sorted(os.sched_getaffinity(0))[:2]
Process = subprocess.Popen[bytes]


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def await_port(port: int) -> None:
    for _ in range(1000):
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.01)
    raise TimeoutError(f"nothing listens on port {port}")


def cpu_seconds(process: Process) -> float:
    """User and system time of all threads, ended ones too, from the process's CPU clock."""
    return time.clock_gettime(~process.pid << 3 | 2)


def status(path: Path, key: str) -> int:
    lines = (path / "status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{key}:"))


def peak_mib(process: Process) -> float:
    return status(Path(f"/proc/{process.pid}"), "VmHWM") / 1024


def wake_ups(process: Process) -> int:
    threads = Path(f"/proc/{process.pid}/task").iterdir()
    return sum(status(thread, "voluntary_ctxt_switches") for thread in threads)


def report(what: str, figure: str, goal: str = "", met: bool = True) -> None:
    verdict = f"  (goal {goal}: {'met' if met else 'MISSED'})" if goal else ""
    print(f"  {what:<44}{figure}{verdict}", flush=True)


def registers_mapping(first: int, count: int) -> str:
    point = 'r{0} = {{ register = {1}, address = {2}, type = "u16", register_type = "u16" }}\n'
    points = "".join(point.format(at, 100 + at, first + at) for at in range(count))
    return f'title = "Registers"\nprotocol = "modbus"\n[points]\n{points}'


@dataclass
class Bench:
    folder: Path
    binary: Path

    @contextlib.contextmanager
    def running(self, *words: object, core: int = HELPER_CORE) -> Iterator[Process]:
        with tempfile.TemporaryFile() as log:
            command = ["taskset", "-c", str(core), *map(str, words)]
            quiet = subprocess.DEVNULL
            process = subprocess.Popen(
                command, cwd=self.folder, stdin=quiet, stdout=quiet, stderr=log
            )
            try:
                yield process
            except BaseException:
                log.seek(0)
                print(log.read()[-2000:].decode(errors="replace"))
                raise
            finally:
                process.kill()
                process.wait()

    @contextlib.contextmanager
    def cores_awake(self) -> Iterator[None]:
        """A virtual core that has gone idle can take milliseconds to wake. These fill the gaps."""
        spin = ["chrt", "--idle", "0", "bash", "-c", "while ((SECONDS < 300)); do :; done"]
        with self.running(*spin, core=SUBJECT_CORE), self.running(*spin):
            yield

    @contextlib.contextmanager
    def serving(self, program: str, core: int = HELPER_CORE) -> Iterator[tuple[int, Process]]:
        """`server` or `canned` on a free port."""
        port = free_port()
        with self.running(f"./{program}", port, 600, core=core) as process:
            await_port(port)
            yield port, process

    @contextlib.contextmanager
    def mosquitto(self) -> Iterator[int]:
        port = free_port()
        settings = f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
        (self.folder / "mosquitto.conf").write_text(settings)
        with self.running("mosquitto", "-c", "mosquitto.conf"):
            await_port(port)
            yield port

    def bridge(self, site: str) -> contextlib.AbstractContextManager[Process]:
        """Each bridge starts with an empty state_dir."""
        state = tempfile.mkdtemp(dir=self.folder)
        (self.folder / "site.toml").write_text(f'name = "bench"\nstate_dir = "{state}"\n{site}')
        return self.running(self.binary, "run", "site.toml", core=SUBJECT_CORE)

    def polling_site(
        self, device: int, broker: int, qos: int, buses: int = 1, first: int = 0
    ) -> str:
        """100 units of 100 registers on each bus. Those of the first bus are served to SCADA."""
        (self.folder / "registers.toml").write_text(registers_mapping(first, 100))
        site = f'[mqtt]\nurl = "mqtt://127.0.0.1:{broker}"\nqos = {qos}\n'
        for bus in range(buses):
            site += f'[buses.b{bus}]\nport = "modbus-tcp://127.0.0.1:{device}"\n'
            for unit in range(1, 101):
                site += f'[devices.u{100 * bus + unit}]\nbus = "b{bus}"\naddress = {unit}\n'
                site += 'mapping = "registers.toml"\n' + (f"unit_id = {unit}\n" if bus == 0 else "")
        return site
