"""Serial buses on pseudo-terminals that take as long as a real line at 9600 baud."""

import contextlib
import functools
import os
import random
import select
import struct
import time
import tty
from collections.abc import Callable

from bench import Bench, await_port, cpu_seconds, free_port, registers_mapping, report, wake_ups
from wire import Scada, with_crc

CHARACTER = 10 / 9600
GAP = 3.5 * CHARACTER
FAN = 'mapping = "tongye-pmsm04b"\ninitial = { run_mode = "speed", speed_setpoint = 1000 }\n'


class Line:
    """Modbus devices whose registers hold the count of their reads, and a fan."""

    def __init__(self) -> None:
        self.far, self.near = os.openpty()
        tty.setraw(self.near)
        self.bus = f'[buses.line]\nport = "{os.ttyname(self.near)}"\nbaud = 9600\n'
        self.reads: dict[int, int] = {}
        self.setting = 0
        self.replied = 0.0
        self.shortest_gap = 1.0

    def answer(self, request: bytes) -> bytes:
        assert with_crc(request[:-2]) == request, f"a bad request: {request.hex()}"
        unit, function, address, operand = struct.unpack(">BBHH", request[:6])
        if function == 0x41:
            return with_crc(request[:4] + b"\x22" + bytes(34))
        if function == 6:
            self.setting = operand
            return request
        self.reads[unit] = self.reads.get(unit, 0) + 1
        word = self.setting if address == 500 else self.reads[unit]
        return with_crc(bytes([unit, 3, 2 * operand]) + word.to_bytes(2) * operand)

    def exchange(self, meanwhile: Callable[[], object] = lambda: None) -> bytes:
        assert select.select([self.far], [], [], 5)[0], "the bus has stopped"
        heard = time.monotonic()
        self.shortest_gap = min(self.shortest_gap, heard - self.replied)
        reply = self.answer(request := os.read(self.far, 256))
        meanwhile()
        due = heard + (len(request) + len(reply)) * CHARACTER + GAP
        time.sleep(max(0, due - time.monotonic() - 0.001))
        while time.monotonic() < due:
            pass
        self.replied = time.monotonic()
        os.write(self.far, reply)
        return request


def busy_site(line: Line, port: int) -> str:
    site = f'{line.bus}[modbus]\nlisten = "127.0.0.1:{port}"\n'
    for unit in range(1, 9):
        site += f'[devices.u{unit}]\nbus = "line"\nmapping = "registers.toml"\npoll = "10ms"\n'
        site += f"address = {unit}\nunit_id = {unit}\n"
    return site


def full_bus(bench: Bench) -> None:
    for count in (1, 10, 100):
        line, port = Line(), free_port()
        (bench.folder / "registers.toml").write_text(registers_mapping(0, count))
        with bench.cores_awake(), bench.bridge(busy_site(line, port)):
            line.exchange()
            begin, exchanges = line.replied, 0
            while line.replied - begin < 10:
                line.exchange()
                exchanges += 1
            time.sleep(0.05)
            scada = Scada(port)
            for unit, reads in line.reads.items():
                assert scada.read(unit, 100, count) == [reads] * count, "a wrong value"
        assert line.shortest_gap >= GAP, "a request came before the gap had passed"
        share = exchanges * ((8 + 5 + 2 * count) * CHARACTER + 2 * GAP) / (line.replied - begin)
        report(
            f"reads of {count} register(s)",
            f"{share:.1%} of the wire's limit",
            "95%",
            share >= 0.95,
        )


def write(bench: Bench) -> None:
    line, port, dice = Line(), free_port(), random.Random(1)
    setting = 'setting = { register = 500, address = 500, range = [0, 999], access = "write" }\n'
    (bench.folder / "registers.toml").write_text(registers_mapping(0, 10) + setting)
    ahead = []
    with bench.bridge(f'{busy_site(line, port)}[devices.fan]\nbus = "line"\nunit_id = 9\n{FAN}'):
        await_port(port)
        scada = Scada(port)
        for value in range(100):
            for _ in range(dice.randrange(1, 4)):
                line.exchange()
            line.exchange(functools.partial(scada.send, 1, 6, 500, value))
            functions = []
            while (function := line.exchange()[1]) != 6:
                functions.append(function)
            ahead.append(functions)
            while not select.select([scada.socket], [], [], 0.001)[0]:
                line.exchange()
            assert (scada.receive()[0], line.setting) == (6, value), "the write failed"
    held = sum(functions == [0x41] for functions in ahead)
    figure = f"{ahead.count([])} went next, {held} after one held frame"
    report("100 writes on a full bus", figure, "all", ahead.count([]) + held == 100)


def idle_cost(bench: Bench, mappings: list[str], poll: str, *flags: str) -> tuple[float, float]:
    """The share of a core and the wake-ups a second, with a line each and MQTT at QoS 1."""
    seconds = 30
    with contextlib.ExitStack() as stack:
        port, broker = free_port(), stack.enter_context(bench.mosquitto())
        site = f'[modbus]\nlisten = "127.0.0.1:{port}"\n[mqtt]\nurl = "mqtt://127.0.0.1:{broker}"\n'
        for unit, mapping in enumerate(mappings, 1):
            words = ["simulate", mapping, "--paced", "--pty", f"tty{unit}", *flags]
            stack.enter_context(bench.running(bench.binary, *words))
            site += f'[buses.b{unit}]\nport = "tty{unit}"\n'
            site += f'[devices.d{unit}]\nbus = "b{unit}"\nunit_id = {unit}\npoll = "{poll}"\n'
            site += FAN if "tongye" in mapping else f'mapping = "{mapping}"\n'
        bridge = stack.enter_context(bench.bridge(site))
        time.sleep(20)  # for the first round of seldom-read values
        cpu, wakes = cpu_seconds(bridge), wake_ups(bridge)
        time.sleep(seconds)
        spent, woken = cpu_seconds(bridge) - cpu, wake_ups(bridge) - wakes
        scada = Scada(port)
        assert (scada.read(0, 1), scada.read(3, 103)) == ([0], [70]), (
            "a device is offline or misread"
        )
    return spent / seconds, woken / seconds


def idle(bench: Bench) -> None:
    three = ["east-ec-dx", "midea-dcm5", "coolingstyle-chiller"]
    five = [*three, "tongye-pmsm04b", "ceeia-inverter"]  # these two are polled whatever `poll` says
    for values, flags in (("steady", ["--steady"]), ("moving", [])):
        share, rate = idle_cost(bench, five, "1s", *flags)
        figure = f"{share:.2%} of a core, {rate:.0f} wake-ups a second"
        report(f"five devices at 1 s, {values} values", figure)
    report("three devices at 1 h", f"{idle_cost(bench, three, '1h')[1]:.2f} wake-ups a second")
