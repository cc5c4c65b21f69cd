#!/usr/bin/env python3
"""A flash crowd: several clients at each of many processes ask for one new URL at once.

Before it, what the cluster costs while idle.
"""

from __future__ import annotations

import argparse
import os
import statistics
import sys
import time
from http.client import HTTPConnection

from lab import Lab, Node, Verdicts
from loads import cpu_seconds

IDLE_SECONDS = 15


def crowd(nodes: list[Node], clients: int, target: str, body: bytes) -> None:
    """Connects everyone first, then sends every request before it reads any answer."""
    connections = [HTTPConnection("127.0.0.1", node.port, timeout=60) for node in nodes * clients]
    for connection in connections:
        connection.connect()
    for connection in connections:
        connection.request("GET", target)
    for connection in connections:
        if connection.getresponse().read() != body:
            sys.exit("a client got a wrong body")
        connection.close()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=48)
    parser.add_argument("--clients", type=int, default=4, help="at each node")
    parser.add_argument("--rounds", type=int, default=20, help="each with a URL of its own")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args()

    body = os.urandom(1 << 20)
    fetches, busiest = [], []
    with Lab() as lab:
        nodes = lab.cluster(lab.origin({"object": body}), args.nodes, args.set)
        time.sleep(5)  # The news of the joins is still going round.
        before_idling = cpu_seconds(nodes)
        time.sleep(IDLE_SECONDS)
        idle = (cpu_seconds(nodes) - before_idling) / IDLE_SECONDS / args.nodes
        for number in range(args.rounds):
            fetched, sent = sum(nodes[0].load("origin_requests")), nodes[0].load("peer_bodies")
            crowd(nodes, args.clients, f"/object?{number}", body)
            fetches.append(sum(nodes[0].load("origin_requests")) - fetched)
            pairs = zip(nodes[0].load("peer_bodies"), sent, strict=True)
            busiest.append(max(after - before for after, before in pairs))

    verdicts = Verdicts()
    verdicts.check("an idle node", f"{idle:.2%} of a core", "under 0.5%", idle < 0.005)
    verdicts.check("origin fetches a URL", sorted(set(fetches)), "1", set(fetches) == {1})
    spread = f"median {statistics.median(busiest):g}, from {min(busiest)} to {max(busiest)}"
    verdicts.check("bodies sent by the busiest node", spread, "at most 20", max(busiest) <= 20)
    verdicts.exit()


if __name__ == "__main__":
    main()
