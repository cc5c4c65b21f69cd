#!/usr/bin/env python3
"""A flash crowd: several clients at each of many processes ask for one new URL at once.

Before it, what the cluster costs while idle. After it, the hops that warm pages cost.
"""

from __future__ import annotations

import argparse
import os
import random
import statistics
import sys
import time
from http.client import HTTPConnection

from lab import Lab, Node, Verdicts, fetch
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


def warm_hops(nodes: list[Node], pages: int) -> float:
    """Hops a request, for pages that each get 32 requests at random nodes."""
    draw, visits = random.Random(1), list(range(pages)) * 32
    draw.shuffle(visits)
    before = sum(nodes[0].load("peer_requests_sent"))
    for page in visits:
        fetch(draw.choice(nodes).port, f"/object?warm-{page}")
    return (sum(nodes[0].load("peer_requests_sent")) - before) / len(visits)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=48)
    parser.add_argument("--clients", type=int, default=4, help="at each node")
    parser.add_argument("--rounds", type=int, default=20, help="each with a URL of its own")
    parser.add_argument("--size", type=int, default=1 << 20, help="of a body, in bytes")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args()

    body = os.urandom(args.size)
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
        hops = warm_hops(nodes, args.nodes)

    verdicts = Verdicts()
    verdicts.check("an idle node", f"{idle:.2%} of a core", "under 0.5%", idle < 0.005)
    verdicts.check("origin fetches a URL", sorted(set(fetches)), "1", set(fetches) == {1})
    spread = f"median {statistics.median(busiest):g}, from {min(busiest)} to {max(busiest)}"
    # Up to 24 small bodies come along with the root's referrals.
    most = 20 + 24 * (args.size <= 16 << 10)
    what = "bodies sent by the busiest node"
    verdicts.check(what, spread, f"at most {most}", max(busiest) <= most)
    print(f"       hops a request for warm pages: {hops:.2f}")
    verdicts.exit()


if __name__ == "__main__":
    main()
