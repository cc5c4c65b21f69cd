#!/usr/bin/env python3
"""A flash crowd: several clients at each of many processes ask for one new URL at once."""

from __future__ import annotations

import argparse
import os
import statistics
import sys
from http.client import HTTPConnection

from lab import Lab, Node, Verdicts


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
        for number in range(args.rounds):
            fetched, sent = sum(nodes[0].load("origin_requests")), nodes[0].load("peer_bodies")
            crowd(nodes, args.clients, f"/object?{number}", body)
            fetches.append(sum(nodes[0].load("origin_requests")) - fetched)
            pairs = zip(nodes[0].load("peer_bodies"), sent, strict=True)
            busiest.append(max(after - before for after, before in pairs))

    verdicts = Verdicts()
    verdicts.check("origin fetches a URL", sorted(set(fetches)), "1", set(fetches) == {1})
    spread = f"median {statistics.median(busiest):g}, from {min(busiest)} to {max(busiest)}"
    verdicts.check("bodies sent by the busiest node", spread, "at most 20", max(busiest) <= 20)
    verdicts.exit()


if __name__ == "__main__":
    main()
