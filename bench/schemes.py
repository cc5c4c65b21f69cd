#!/usr/bin/env python3
"""Twelve processes under each routing scheme; then the life of a hot URL's replicas."""

from __future__ import annotations

import random
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

from lab import Lab, Node, Verdicts, fetch, wait_until

NODES, URLS = 12, 40
SCHEMES = [
    "routing.strategy=multihash",
    "routing.placement=y0",
    "routing.placement=rendezvous",
    "routing.links=overlay",
]
FILES = {str(number): random.Random(number).randbytes(50_000) for number in range(URLS)}


def wrong_bodies(nodes: list[Node], names: list[str]) -> int:
    def is_wrong(visit: tuple[Node, str]) -> bool:
        return fetch(visit[0].port, f"/{visit[1]}")[1] != FILES[visit[1]]

    with ThreadPoolExecutor(16) as clients:
        return sum(clients.map(is_wrong, ((node, name) for name in names for node in nodes)))


def each_scheme(verdicts: Verdicts) -> None:
    for scheme in SCHEMES:
        with Lab() as lab:
            nodes = lab.cluster(lab.origin(FILES), NODES, [scheme])
            wrong = wrong_bodies(nodes, list(FILES))
            fetches = sum(nodes[0].load("origin_requests"))
        measured = f"{wrong} wrong bodies, {fetches} fetches"
        verdicts.check(scheme, measured, f"0 and {URLS}", (wrong, fetches) == (0, URLS))


def replicas(node: Node) -> list[int]:
    """The indices in use for the hot URL."""
    explained = node.api("/v1/explain?url=/0")
    holders = {holder["node"] for holder in explained["holders"]}
    return [seat["position"] for seat in explained["tree"] if seat["node"] in holders]


def heat(nodes: list[Node], rate: int, seconds: int) -> dict[str, int]:
    """Asks for the hot URL at each node in turn, and counts the hits of each replica."""
    hits: dict[str, int] = {}
    began = time.monotonic()
    for number in range(rate * seconds):
        time.sleep(max(0, began + number / rate - time.monotonic()))
        response, body = fetch(nodes[number % len(nodes)].port, "/0")
        if body != FILES["0"]:
            raise SystemExit(f"a wrong body, with status {response.status}")
        replica = response.headers["Cache-Status"].partition(";")[0]
        hits[replica] = hits.get(replica, 0) + 1
    return hits


def hot_url(verdicts: Verdicts) -> None:
    with Lab() as lab:
        nodes = lab.cluster(lab.origin(FILES), NODES, [SCHEMES[0]])

        def check_prefix(when: str) -> None:
            held = replicas(nodes[0])
            is_prefix = len(held) >= 4 and held == list(range(len(held)))
            verdicts.check(f"replicas {when}", held, "a prefix of 4 or more", is_prefix)

        heat(nodes, 400, 8)
        hits = heat(nodes, 400, 4).values()
        check_prefix("at 400 requests a second")
        uneven = max(hits) / statistics.mean(hits)
        verdicts.check("busiest replica over the mean", f"{uneven:.2f}", "under 1.5", uneven < 1.5)

        middle = nodes[0].api("/v1/explain?url=/0")["tree"][2]["node"]
        nodes.pop(int(middle.removeprefix("n"))).process.kill()
        heat(nodes, 400, 12)
        check_prefix("after replica 2 was killed")

        began = time.monotonic()
        wait_until("the replicas retire", lambda: replicas(nodes[0]) == [0])
        print(f"       back to one replica {time.monotonic() - began:.1f} s after the load ended")
        fetches = sum(nodes[0].load("origin_requests"))
        verdicts.check("origin fetches of the hot URL", fetches, "1", fetches == 1)


if __name__ == "__main__":
    results = Verdicts()
    each_scheme(results)
    hot_url(results)
    results.exit()
