#!/usr/bin/env python3
"""Edges that each see a random half of the caches, beside `simulate views`. It takes root.

In a network of its own, a firewall refuses each edge's connections to the other half.
"""

from __future__ import annotations

import json
import os
import random
import subprocess
import sys

from lab import Lab, Verdicts, fetch, program

CACHES, EDGES, PAGES, REQUESTS_A_PAGE, SIZE = 16, 16, 200, 32, 100_000
INSIDE = "VIEWS_IN_A_NAMESPACE"


def simulated(binary: str) -> dict[str, float]:
    """Each column for warm pages."""
    flags = f"--nodes {CACHES} --edges {EDGES} --one-in 2 --depths 1 --size {SIZE} --json"
    flags += f" --requests {PAGES * REQUESTS_A_PAGE // EDGES}"
    output = subprocess.check_output([binary, "simulate", "views", *flags.split()])
    line = "An edge knows one cache in t; d²q requests a page; tree, adaptive entry, t = 2: "
    rows = (row for row in json.loads(output)["rows"] if row["figure"].startswith(line))
    return {row["figure"].removeprefix(line): row["measured"] for row in rows}


def live(lab: Lab) -> dict[str, float]:
    draw = random.Random(1)
    # The firewall tells the nodes apart by their group, which is their process id.
    lab.wrapper = ["sh", "-c", 'exec setpriv --regid $$ --clear-groups "$@"', "sh"]
    roles = [["node.role=cache"]] * CACHES + [["node.role=edge"]] * EDGES
    origin = lab.origin({"page": bytes(SIZE)})
    nodes = lab.cluster(origin, len(roles), ["routing.window=10m"], own=roles)
    members = nodes[0].api("/v1/cluster")["members"]
    ports = [it["address"].split(":")[1] for it in members if it["role"] == "cache"]
    rules = [
        f"meta skgid {edge.process.pid} tcp dport {port} reject with tcp reset"
        for edge in nodes[CACHES:]
        for port in draw.sample(ports, CACHES // 2)
    ]
    chain = "\n".join(["type filter hook output priority 0;", *rules])
    table = f"table ip views {{\nchain out {{\n{chain}\n}}\n}}\n"
    subprocess.run([program("nft"), "-f", "-"], input=table.encode(), check=True)

    pages = list(range(PAGES)) * REQUESTS_A_PAGE
    draw.shuffle(pages)
    for page in pages:
        if fetch(draw.choice(nodes[CACHES:]).port, f"/page?{page}")[0].status != 200:
            sys.exit("a request failed")
    return {
        "busiest: bodies": max(nodes[0].load("peer_bodies")),
        "origin fetches": sum(nodes[0].load("origin_requests")),
        "hops a request": sum(nodes[0].load("peer_requests_received")) / len(pages),
        "copies": sum(nodes[0].load("store_objects")),
    }


def main() -> None:
    verdicts = Verdicts()
    with Lab() as lab:
        if INSIDE not in os.environ:
            loopback_up = ["sh", "-c", '"$0" link set lo up && exec "$@"', program("ip")]
            environment = {**os.environ, INSIDE: "1", "TREERING_BINARY": lab.binary}
            command = ["unshare", "--net", *loopback_up, sys.executable, sys.argv[0]]
            sys.exit(subprocess.run(command, env=environment, check=False).returncode)
        expected = simulated(lab.binary)
        for column, value in live(lab).items():
            target = f"within a quarter of the simulator's {expected[column]:.5g}"
            verdicts.check(column, f"{value:.5g}", target, abs(value / expected[column] - 1) < 0.25)
    verdicts.exit()


if __name__ == "__main__":
    main()
