"""Putting a cache under load, and reading what that cost it."""

from __future__ import annotations

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from lab import Server, program

CONNECTIONS = 64
MILLISECONDS = {"us": 0.001, "ms": 1.0, "s": 1000.0}


@dataclass
class Sample:
    rate: float
    cpu_us: float
    p99_ms: float
    memory_mib: float


@dataclass
class Spread:
    median: float
    least: float
    most: float

    @classmethod
    def of(cls, values: Sequence[float]) -> Spread:
        return cls(statistics.median(values), min(values), max(values))

    def __str__(self) -> str:
        return f"{self.median:.2f} ({self.least:.2f} to {self.most:.2f})"


def family(pid: int) -> Iterator[int]:
    yield pid
    for children in Path(f"/proc/{pid}/task").glob("*/children"):
        for child in children.read_text().split():
            yield from family(int(child))


def cpu_seconds(servers: Sequence[Server]) -> float:
    """User and system time of the servers and their children."""
    pids = (pid for server in servers for pid in family(server.process.pid))
    stats = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids)
    return sum(int(stat[11]) + int(stat[12]) for stat in stats) / os.sysconf("SC_CLK_TCK")


def memory_mib(servers: Sequence[Server]) -> float:
    """Proportional set size. The page cache, where nginx keeps its copies, is not in it."""
    pids = (pid for server in servers for pid in family(server.process.pid))
    rollups = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in pids)
    return sum(float(find(r"Pss:\s+(\d+)", rollup)[1]) for rollup in rollups) / 1024


def find(pattern: str, report: str) -> re.Match[str]:
    return re.search(pattern, report) or sys.exit(f"cannot find {pattern!r} in:\n{report}")


def wrk(
    url: str, core: int, seconds: int, urls: int, fields: Sequence[str] = ()
) -> tuple[int, float, float]:
    """Requests made, requests a second, and p99 in ms. Each is for `url?N`, of so many `urls`; or
    if that is 0, for one that was never asked for."""
    command = ["taskset", "--cpu-list", str(core), program("wrk"), "--latency", "--timeout=10s"]
    command += ["-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", *(f"-H{field}" for field in fields)]
    # Prepared beforehand, and in the order of their use, so that many URLs cost wrk little more
    # than one. The stride keeps that from being the order in which they were stored.
    again = f"""
        local prepared, turn = {{}}, 0
        function init()
            for n = 0, {urls} - 1 do
                prepared[n] = wrk.format(nil, wrk.path .. "?" .. n * 7919 % {urls})
            end
        end
        function request() turn = (turn + 1) % {urls}; return prepared[turn] end"""
    anew = f"""
        local before, after, turn = "", "", 0
        function init()
            before, after = wrk.format(nil, wrk.path .. "?{time.time_ns()}-|"):match("(.*)|(.*)")
        end
        function request() turn = turn + 1; return before .. turn .. after end"""
    with tempfile.NamedTemporaryFile("w", suffix=".lua") as script:
        script.write(again if urls else anew)
        script.flush()
        report = subprocess.check_output([*command, "-s", script.name, url], text=True)
    if "Non-2xx" in report or "Socket errors" in report:
        sys.exit(f"wrk met errors:\n{report}")
    p99 = find(r"99%\s+([\d.]+)(\w+)", report)
    return (
        int(find(r"(\d+) requests in", report)[1]),
        float(find(r"Requests/sec:\s*([\d.]+)", report)[1]),
        float(p99[1]) * MILLISECONDS[p99[2]],
    )


def h2load(
    url: str, core: int, seconds: int, urls: int, fields: Sequence[str] = ()
) -> tuple[int, float, float]:
    """As `wrk`, over HTTP/2: 16 connections of 4 streams."""
    command = ["taskset", "--cpu-list", str(core), program("h2load"), "-t1", "-c16", "-m4"]
    command += [f"-H{field}" for field in fields]
    with tempfile.NamedTemporaryFile("r") as log:
        command += [f"-D{seconds}", f"--log-file={log.name}", *(f"{url}?{n}" for n in range(urls))]
        report = subprocess.check_output(command, text=True)
        times = sorted(int(line.split()[2]) for line in log)
    find(r"Application protocol: h2", report)
    find(r" 0 failed, 0 errored.*\nstatus codes: \d+ 2xx, 0 3xx, 0 4xx, 0 5xx", report)
    rate = float(find(r"([\d.]+) req/s", report)[1])
    return len(times), rate, times[len(times) * 99 // 100] / 1000
