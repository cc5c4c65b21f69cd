#!/usr/bin/env python3
"""The time to confirm a purge on many processes, and the cost of a hit after many purges."""

from __future__ import annotations

import argparse
import json
import statistics
import subprocess
import sys
import time
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

from lab import Lab, Node, Server, Verdicts, fetch, program


def purge(admin: HTTPConnection, number: int) -> float:
    """Purges a URL, a prefix or a tag that no other number names, and returns the seconds taken."""
    kind = ("url", "prefix", "tag")[number % 3]
    what = json.dumps({kind: f"http://localhost/{number}/"})
    began = time.perf_counter()
    admin.request("POST", "/v1/purge", what.encode(), {"Content-Type": "application/json"})
    response = admin.getresponse()
    report = response.read()
    if response.status != 200:
        sys.exit(f"a purge was not confirmed: {report!r}")
    return time.perf_counter() - began


def confirmation_times(lab: Lab, origin: Server, size: int, count: int) -> list[float]:
    """In milliseconds. Each node takes purges in turn; its first one opens its links."""
    nodes = lab.cluster(origin, size)
    admins = [HTTPConnection("127.0.0.1", node.admin) for node in nodes]
    times = [1000 * purge(admins[number % size], number) for number in range(size + count)]
    for node in nodes:
        node.process.kill()
    return times


def hit_cost(node: Node) -> float:
    """Microseconds of the node's processor time, which other work on the machine hardly moves."""

    def spent() -> int:
        threads = Path(f"/proc/{node.process.pid}/task").glob("*/schedstat")
        return sum(int(thread.read_text().split()[0]) for thread in threads)

    before, requests = spent(), node.load("client_requests")[0]
    wrk = [program("wrk"), "-t1", "-c32", "-d1s", f"http://127.0.0.1:{node.port}/object"]
    subprocess.run(wrk, check=True, stdout=subprocess.DEVNULL)
    return (spent() - before) / 1000 / (node.load("client_requests")[0] - requests)


def hit_costs(lab: Lab, origin: Server, purges: int) -> list[float]:
    """On a node that has seen no purge and on one that has seen many, measured in turn."""
    nodes = [lab.cluster(origin, 1, ["workers=1"])[0] for _ in range(2)]
    for node in nodes:
        fetch(node.port, "/object")
    with closing(HTTPConnection("127.0.0.1", nodes[1].admin)) as admin:
        for number in range(purges):
            purge(admin, number)
    rounds = [[hit_cost(node) for node in nodes] for _ in range(9)]
    return [statistics.median(costs) for costs in zip(*rounds, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=16)
    parser.add_argument("--timed", type=int, default=2000, help="purges that are timed")
    parser.add_argument("--history", type=int, default=100_000, help="purges before the hits")
    args = parser.parse_args()

    verdicts = Verdicts()
    with Lab() as lab:
        origin = lab.origin({"object": b"x" * 1024})
        times = confirmation_times(lab, origin, args.nodes, args.timed)
        first, times = times[: args.nodes], times[args.nodes :]
        median, p99 = statistics.median(times), statistics.quantiles(times, n=100)[98]
        print(f"       a node's first purge, median: {statistics.median(first):.1f} ms")
        verdicts.check("purge, median", f"{median:.1f} ms", "under 20 ms", median < 20)
        verdicts.check("purge, p99", f"{p99:.1f} ms", "under 20 ms", p99 < 20)

        none, many = hit_costs(lab, origin, args.history)
        measured = f"{many:.2f} µs, against {none:.2f} µs after none"
        what = f"a hit after {args.history:,} purges"
        verdicts.check(what, measured, "within 10%", many <= 1.1 * none)
    verdicts.exit()


if __name__ == "__main__":
    main()
