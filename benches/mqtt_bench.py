"""From Modbus TCP devices to MQTT: CPU, memory, latency and start-up, beside floor.c."""

import contextlib
import selectors
import socket
import statistics
import struct
import time
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from bench import SUBJECT_CORE, Bench, Process, cpu_seconds, peak_mib, report
from wire import Subscriber, packets, readings, series

POLL_ROUNDS, POLL_SECONDS = 3, 30
LATENCY_SECONDS = 10
SO_TIMESTAMPNS = 35

# The QoS and the number of buses of a bridge; None is the bare loop.
Subject = tuple[int, int] | None
POLLERS: list[Subject] = [None, (0, 1), (1, 1), (0, 10)]


class Cost(NamedTuple):
    cpu: float  # Microseconds a point.
    mib: float


def launch(
    bench: Bench, subject: Subject, device: int, broker: int
) -> contextlib.AbstractContextManager[Process]:
    if subject is None:
        return bench.running("./floor", device, broker, 600, core=SUBJECT_CORE)
    return bench.bridge(bench.polling_site(device, broker, *subject))


def cost(process: Process, subscriber: Subscriber, units: int, first: int) -> Cost:
    """From the second `first` on. The CPU clock is read between two rounds of polls."""
    heard = defaultdict(list)

    def cpu_at(moment: float) -> float:
        for unit, values in subscriber.listen(moment - time.time()):
            assert values == series(values[0] - 10000), f"unit {unit} had a wrong value"
            heard[unit].append(values[0])
        return cpu_seconds(process)

    before = cpu_at(first - 0.05)
    spent = cpu_at(first - 0.05 + POLL_SECONDS) - before
    # The subscriber may lag.
    cpu_at(first + POLL_SECONDS + 1)
    wanted = [series(second)[0] for second in range(first, first + POLL_SECONDS)]
    for unit in range(1, units + 1):
        got = [value for value in heard[unit] if value in wanted]
        assert got == wanted, f"unit {unit} gave {got} for {wanted}"
    return Cost(spent * 1e6 / (units * 100 * POLL_SECONDS), peak_mib(process))


def costs(bench: Bench) -> list[Cost]:
    """All run at once, so that the machine's drift meets them alike.

    Each has its own devices, broker and subscriber, and polls in its own part of the second.
    """
    with ThreadPoolExecutor(len(POLLERS)) as pool, contextlib.ExitStack() as running:
        first, results = int(time.time()) + len(POLLERS) + 4, []
        for place, subject in enumerate(POLLERS):
            device, _ = running.enter_context(bench.serving("server"))
            broker = running.enter_context(bench.mosquitto())
            subscriber, starting = Subscriber(broker), launch(bench, subject, device, broker)
            time.sleep((0.05 + 0.1 * place - time.time()) % 1)
            process = running.enter_context(starting)
            # The next one's files replace this one's, so it has to have read them.
            next(subscriber.listen(5))
            units = 100 * (subject[1] if subject else 1)
            results.append(pool.submit(cost, process, subscriber, units, first))
        return [result.result() for result in results]


def compare(what: str, ours: Sequence[Cost], baseline: Sequence[Cost], goal: float) -> None:
    cpu = statistics.mean(run.cpu for run in ours)
    ratio = cpu / statistics.mean(run.cpu for run in baseline)
    each = " ".join(f"{run.cpu / base.cpu:.2f}" for run, base in zip(ours, baseline, strict=True))
    report(what, f"{cpu:.2f} µs, {ratio:.2f} × ({each})", f"{goal} ×", ratio <= goal)


def poll(bench: Bench) -> None:
    """Where cores may sleep, most of the time goes into waking them, and it varies tenfold."""
    rounds = [costs(bench) for _ in range(POLL_ROUNDS)]
    with bench.cores_awake():
        awake = [costs(bench) for _ in range(POLL_ROUNDS)]
    for cores, runs in (("cores may sleep", rounds), ("cores kept awake", awake)):
        floor, qos0, qos1, large = zip(*runs, strict=True)
        report(f"bare loop, {cores}", f"{statistics.mean(run.cpu for run in floor):.2f} µs a point")
        compare("  QoS 0", qos0, floor, 1.5)
        compare("  QoS 1 with store and forward", qos1, floor, 1.8)
        compare("  100,000 points, against QoS 0", large, qos0, 1.2)
    memory = [max(run.mib for run in runs) for runs in zip(*rounds, *awake, strict=True)]
    report("memory of the bare loop", f"{memory[0]:.1f} MiB")
    small = f"{memory[1]:.1f} and {memory[2]:.1f} MiB"
    report("memory at QoS 0 and 1", small, "15", max(memory[1:3]) <= 15)
    report("memory with 100,000 points", f"{memory[3]:.1f} MiB", "60", memory[3] <= 60)


def delays(bench: Bench, subject: Subject) -> list[float]:
    """Plays both the device and the broker, so that one clock times both ends."""
    device, broker = (socket.create_server(("127.0.0.1", 0)) for _ in range(2))
    with launch(bench, subject, device.getsockname()[1], broker.getsockname()[1]):
        line, uplink = device.accept()[0], broker.accept()[0]
        uplink.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        selector, buffer = selectors.DefaultSelector(), bytearray()
        for end in (line, uplink):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            selector.register(end, selectors.EVENT_READ)
        replied: dict[int, tuple[int, list[int]]] = {}
        results: list[float] = []
        count, begin = 0, time.monotonic()
        while (age := time.monotonic() - begin) < 2.5 + LATENCY_SECONDS:
            ready = [key.fileobj for key, _ in selector.select(0.1)]
            if uplink in ready:
                data, control, _, _ = uplink.recvmsg(1 << 20, 64)
                buffer += data
                for first, body in packets(buffer):
                    answers = {1: b"\x20\2\0\0", 12: b"\xd0\0"}
                    filters = body.count(b"/set")
                    answers[8] = bytes([0x90, 2 + filters]) + body[:2] + bytes(filters)
                    uplink.sendall(answers.get(first >> 4, b""))
                    if (heard := readings(first, body)) and age > 2.5:
                        seconds, nanoseconds = struct.unpack("qq", control[0][2])
                        sent, values = replied.pop(heard[0])
                        assert heard[1] == values, "a wrong value"
                        results.append((seconds * 10**9 + nanoseconds - sent) / 1e6)
            if line in ready:
                request = line.recv(12, socket.MSG_WAITALL)
                values = series(count := count + 1)
                reply = request[:4] + struct.pack(">HBBB100H", 203, request[6], 3, 200, *values)
                replied[request[6]] = time.time_ns(), values
                line.sendall(reply)
    assert len(results) == 100 * LATENCY_SECONDS, f"{len(results)} publications"
    return sorted(results)


def latency(bench: Bench) -> None:
    """One stall of the machine decides a round's p99, so each round's is shown, and the median."""
    with bench.cores_awake():
        rounds = [(delays(bench, None), delays(bench, (0, 1))) for _ in range(5)]
    medians = []
    for name, runs in zip(("bare loop", "coldbridge"), zip(*rounds, strict=True), strict=True):
        p50 = statistics.median(times[len(times) // 2] for times in runs)
        p99s = [times[len(times) * 99 // 100] for times in runs]
        medians.append(statistics.median(p99s))
        each = " ".join(f"{p99:.2f}" for p99 in p99s)
        report(f"{name}, reply to publish", f"p50 {p50:.2f} ms, p99 {medians[-1]:.2f} ms ({each})")
    behind = medians[1] - medians[0]
    report("  p99 against the bare loop's", f"{behind:+.2f} ms", "within 1 ms", behind <= 1)


def first_data(bench: Bench, subject: Subject) -> float:
    with bench.serving("server") as (device, _), bench.mosquitto() as broker:
        subscriber, starting = Subscriber(broker), launch(bench, subject, device, broker)
        begin = time.time()
        with starting:
            _, values = next(subscriber.listen(5))
            end = time.time()
    assert values in (series(int(begin)), series(int(end))), "a wrong value"
    return (end - begin) * 1000


def start(bench: Bench) -> None:
    floor, ours = (
        statistics.median(first_data(bench, subject) for _ in range(11))
        for subject in (None, (1, 1))
    )
    report("bare loop, start to first data", f"{floor:.1f} ms")
    report(
        "coldbridge at QoS 1, empty state_dir",
        f"{ours:.1f} ms, {ours / floor:.1f} × bare",
        "10 ×",
        ours <= 10 * floor,
    )
