#!/usr/bin/env python3
"""What idle, trickling and stalled connections cost a node, and an ordinary client beside them."""

from __future__ import annotations

import argparse
import os
import re
import resource
import socket
import statistics
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from lab import Lab, Node, Server, Verdicts, fetch, wait_until

SMALL = b"x" * 1021 + b"end"
REQUEST = b"GET /small HTTP/1.1\r\nhost: localhost\r\n\r\n"


def connect(node: Node) -> socket.socket:
    return socket.create_connection(("127.0.0.1", node.port), timeout=30)


def ask(connection: socket.socket) -> None:
    connection.sendall(REQUEST)
    answer = b""
    while not answer.endswith(SMALL):
        answer += connection.recv(4096) or sys.exit("the node closed a connection")


def wait_for_connections(node: Node, count: int) -> None:
    line = f"\ntreering_client_connections {count}\n".encode()
    wait_until(f"{count} connections are open", lambda: line in fetch(node.admin, "/metrics")[1])


@contextmanager
def crowd(node: Node, count: int, kind: str) -> Iterator[list[socket.socket]]:
    """Connections that the node holds from the start of the block to its end."""
    with ExitStack() as stack:
        connections = []
        for _ in range(count):
            connection = stack.enter_context(connect(node))
            connections.append(connection)
            if kind == "idle":
                ask(connection)
            elif kind == "trickling":
                connection.sendall(b"GET /small HTTP/1.1\r\nx-slow: ")
            else:
                connection.sendall(REQUEST.replace(b"small", b"large"))
        wait_for_connections(node, count)
        yield connections
        wait_for_connections(node, count)
    wait_for_connections(node, 0)


def p99(node: Node, seconds: float, trickling: Sequence[socket.socket] = ()) -> float:
    """In microseconds. Each of `trickling` sends a byte a second, between the requests."""
    times, sent = [], 0
    with connect(node) as connection:
        start = time.perf_counter()
        while (elapsed := time.perf_counter() - start) < seconds:
            while sent < elapsed * len(trickling) - 1:
                trickling[sent % len(trickling)].sendall(b"x")
                sent += 1
            began = time.perf_counter()
            ask(connection)
            times.append(time.perf_counter() - began)
    return statistics.quantiles(times, n=100)[98] * 1e6


def resident(node: Node) -> int:
    status = Path(f"/proc/{node.process.pid}/status").read_text()
    return int(re.findall(r"RssAnon:\s*(\d+) kB", status)[0]) * 1024


def warm_node(lab: Lab, origin: Server, core: int) -> Node:
    node = lab.cluster(origin, 1, core=core)[0]
    for target in ("/small", "/large"):
        fetch(node.port, target)
    return node


def bytes_each(node: Node, count: int, kind: str) -> int:
    before = resident(node)
    with crowd(node, count, kind):
        # Longer than the second after which an idle connection gives up its buffers.
        time.sleep(3)
        return (resident(node) - before) // count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=2, help="for each p99")
    args = parser.parse_args()
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    if most < 14_000:
        sys.exit("this measurement needs a limit of 14,000 open files")
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, cores[-1:])

    verdicts = Verdicts()
    with Lab() as lab:
        origin = lab.origin({"small": SMALL, "large": os.urandom(4 << 20)})
        each = bytes_each(warm_node(lab, origin, cores[0]), 10_000, "idle")
        verdicts.check("bytes for each of 10,000 idle connections", each, "< 16 KiB", each < 16384)
        each = bytes_each(warm_node(lab, origin, cores[0]), 1_000, "stalled")
        verdicts.check("bytes for each of 1,000 stalled readers", each, "< 64 KiB", each < 65536)

        node = warm_node(lab, origin, cores[0])
        for kind in ("idle", "trickling"):
            ratios = []
            for _ in range(args.rounds):
                usual = p99(node, args.seconds)
                with crowd(node, 5_000, kind) as others:
                    beside = p99(node, args.seconds, others if kind == "trickling" else ())
                print(f"p99 alone {usual:.0f} µs, beside 5,000 {kind} {beside:.0f} µs")
                ratios.append(beside / usual)
            ratio = statistics.median(ratios)
            verdicts.check(f"p99 beside {kind}, times its usual", f"{ratio:.2f}", "≤ 2", ratio <= 2)
    verdicts.exit()


if __name__ == "__main__":
    main()
