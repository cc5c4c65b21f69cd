#!/usr/bin/env python3
"""Time to the first body byte in a flash crowd on 16 nodes, beside nginx in two tiers.

The origin sends its head at once, and its body over five seconds.
"""

from __future__ import annotations

import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from threading import Barrier

import peers
from lab import Lab, Server, Verdicts

NODES, CLIENTS, ROUNDS = 16, 4, 3
BODY = bytes(range(256)) * 4096


def p99(edges: list[Server], target: str) -> float:
    start = Barrier(len(edges) * CLIENTS)

    def first_byte(edge: Server) -> float:
        connection = HTTPConnection("127.0.0.1", edge.port, timeout=60)
        connection.connect()
        start.wait()
        began = time.monotonic()
        connection.request("GET", target)
        response = connection.getresponse()
        first, took = response.read(1), time.monotonic() - began
        if first + response.read() != BODY:
            sys.exit("a client got a wrong body")
        return took

    with ThreadPoolExecutor(start.parties) as clients:
        times = list(clients.map(first_byte, edges * CLIENTS))
    return statistics.quantiles(times, n=100, method="inclusive")[98]


def main() -> None:
    ratios = []
    with Lab() as lab:
        (lab.folder / "object").write_bytes(BODY)
        origin = lab.nginx(f"root {lab.folder}; expires 1h; limit_rate {len(BODY) // 5};")
        nodes: list[Server] = [*lab.cluster(origin, NODES)]
        # One URL has one owner, so the second tier is that node.
        owner = peers.nginx(lab, origin, None, len(BODY))
        fronts = [peers.nginx(lab, owner, None, len(BODY)) for _ in range(NODES)]
        for number in range(ROUNDS):
            ours, theirs = (p99(edges, f"/object?{number}") for edges in (nodes, fronts))
            print(f"p99: treering {ours * 1000:,.0f} ms, nginx {theirs * 1000:,.0f} ms")
            ratios.append(ours / theirs)
    median, verdicts = statistics.median(ratios), Verdicts()
    spread = f"{median:.3f} ({min(ratios):.3f} to {max(ratios):.3f})"
    verdicts.check("times nginx's p99", spread, "at most 0.2", median <= 0.2)
    verdicts.exit()


if __name__ == "__main__":
    main()
