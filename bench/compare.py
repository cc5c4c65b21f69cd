#!/usr/bin/env python3
"""treering beside nginx, HAProxy and Varnish: each cache on one core, its clients on another.

Rounds are interleaved, and only ratios within a round count. It needs those three, wrk, h2load
(Debian's nghttp2-client) and openssl.
"""

from __future__ import annotations

import argparse
import json
import os
import ssl
import statistics
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field
from http.client import HTTPConnection, HTTPSConnection
from pathlib import Path

import chart
import peers
from lab import Lab, Server, Verdicts, fetch
from loads import Sample, Spread, cpu_seconds, h2load, memory_mib, wrk

CACHE_CORE, CLIENT_CORE = ([*sorted(os.sched_getaffinity(0)), -1])[:2]


@dataclass
class Entrant:
    """A cache under test: where clients connect, and every process that works for it."""

    port: int
    servers: list[Server]
    urls: int = 1
    tls: bool = False

    @classmethod
    def of(cls, server: Server, urls: int = 1) -> Entrant:
        return cls(server.port, [server], urls)


@dataclass
class Case:
    title: str
    enter: Callable[[Lab, Server, int], dict[str, Entrant]]
    #: The least ratio of treering's rate to each named entrant's.
    targets: dict[str, float]
    size: int = 1024
    cached: bool = True
    client: Callable[[str, int, int, int], tuple[int, float, float]] = field(default=wrk)


def treering(lab: Lab, origin: Server, *settings: str) -> Server:
    return lab.cluster(origin, 1, settings, CACHE_CORE)[0]


def everyone(lab: Lab, origin: Server, size: int) -> dict[str, Entrant]:
    return {
        "treering": Entrant.of(treering(lab, origin)),
        "nginx": Entrant.of(peers.nginx(lab, origin, CACHE_CORE, size)),
        "HAProxy": Entrant.of(peers.haproxy(lab, origin, CACHE_CORE)),
        "Varnish": Entrant.of(peers.varnish(lab, origin, CACHE_CORE)),
    }


def many_urls(lab: Lab, origin: Server, size: int) -> dict[str, Entrant]:
    return {
        "treering": Entrant.of(treering(lab, origin, "memory.limit=1GiB"), 100_000),
        "one URL": Entrant.of(treering(lab, origin)),
    }


def over_tls(lab: Lab, origin: Server, size: int) -> dict[str, Entrant]:
    (cert, key), ours, theirs = peers.certificate(lab), lab.free_port(), lab.free_port()
    settings = [f"tls.listen=127.0.0.1:{ours}", f"tls.cert={cert}", f"tls.key={key}"]
    nginx = peers.nginx(lab, origin, CACHE_CORE, size, tls_port=theirs)
    return {
        "treering": Entrant(ours, [treering(lab, origin, *settings)], tls=True),
        "nginx": Entrant(theirs, [nginx], tls=True),
    }


def passing(lab: Lab, origin: Server, size: int) -> dict[str, Entrant]:
    return {
        "treering": Entrant.of(treering(lab, origin)),
        "nginx": Entrant.of(peers.nginx(lab, origin, CACHE_CORE, size, caches=False)),
    }


def one_hop(lab: Lab, origin: Server, size: int) -> dict[str, Entrant]:
    """Both tiers share the core. There are enough URLs that the edge cannot coalesce requests."""
    roles = [["node.role=edge"], ["node.role=cache"]]
    edge, cache = lab.cluster(origin, 2, ["routing.strategy=ring"], CACHE_CORE, own=roles)
    back = peers.nginx(lab, origin, CACHE_CORE, size)
    front = peers.nginx(lab, back, CACHE_CORE, size, caches=False)
    return {
        "treering": Entrant(edge.port, [edge, cache], 500),
        "nginx": Entrant(front.port, [front, back], 500),
    }


def from_disk(lab: Lab, origin: Server, size: int) -> dict[str, Entrant]:
    """20 times as much as treering's memory holds. Both read through the page cache."""
    disk = [f"disk.path={lab.folder / 'disk'}", "disk.limit=1GiB", "memory.limit=16MiB"]
    return {
        "treering": Entrant.of(treering(lab, origin, *disk), 20_000),
        "nginx": Entrant.of(peers.nginx(lab, origin, CACHE_CORE, size), 20_000),
    }


CASES = {
    "1KiB": Case("hits of 1 KiB", everyone, {"nginx": 1.5, "HAProxy": 1.0, "Varnish": 1.0}),
    "100KiB": Case(
        "hits of 100 KiB", everyone, {"nginx": 1.0, "HAProxy": 1.0, "Varnish": 1.0}, 100 << 10
    ),
    "1MiB": Case(
        "hits of 1 MiB", everyone, {"nginx": 0.9, "HAProxy": 0.9, "Varnish": 0.9}, 1 << 20
    ),
    "many-urls": Case("hits over 100,000 URLs", many_urls, {"one URL": 0.8}),
    "tls": Case("hits over TLS, HTTP/1.1", over_tls, {"nginx": 1.2}),
    "http2": Case("hits over TLS, HTTP/2", over_tls, {"nginx": 1.2}, client=h2load),
    "pass": Case("uncacheable pass-through", passing, {"nginx": 1.0}, cached=False),
    "hop": Case("a hit one peer hop away", one_hop, {"nginx": 1.0}),
    "disk": Case("hits of 16 KiB from disk", from_disk, {"nginx": 0.8}, 16 << 10),
}


def confirm(name: str, entrant: Entrant, body: bytes, urls: int) -> None:
    """Fetches the first `urls` of the entrant's URLs, and compares each body."""

    def visit(numbers: range) -> bool:
        unchecked = ssl.create_default_context()
        unchecked.check_hostname, unchecked.verify_mode = False, ssl.CERT_NONE
        connection = (
            HTTPSConnection("127.0.0.1", entrant.port, timeout=60, context=unchecked)
            if entrant.tls
            else HTTPConnection("127.0.0.1", entrant.port, timeout=60)
        )
        right = True
        for number in numbers:
            connection.request("GET", f"/object?{number}")
            right &= connection.getresponse().read() == body
        connection.close()
        return right

    with ThreadPoolExecutor(2) as clients:
        if not all(clients.map(visit, [range(0, urls, 2), range(1, urls, 2)])):
            sys.exit(f"{name} served a wrong body")


def origin_requests(origin: Server) -> int:
    """nginx's own count, which includes these look-ups."""
    return int(fetch(origin.port, "/status")[1].splitlines()[2].split()[2])


def measure(case: Case, name: str, entrant: Entrant, origin: Server, seconds: int) -> Sample:
    url = f"http{'s' * entrant.tls}://127.0.0.1:{entrant.port}/object"
    fetched, began = origin_requests(origin), cpu_seconds(entrant.servers)
    requests, rate, p99 = case.client(url, CLIENT_CORE, seconds, entrant.urls)
    cpu, fetched = cpu_seconds(entrant.servers) - began, origin_requests(origin) - fetched - 1
    if fetched > requests // 100 if case.cached else fetched < requests:
        sys.exit(f"{name} asked the origin {fetched} times for {requests} requests")
    return Sample(rate, cpu / requests * 1e6, p99, memory_mib(entrant.servers))


def race(case: Case, rounds: int, seconds: int) -> dict[str, list[Sample]]:
    body = os.urandom(case.size)
    with Lab() as lab:
        (lab.folder / "object").write_bytes(body)
        lifetime = "max-age=3600" if case.cached else "no-store"
        site = f"root {lab.folder}; add_header Cache-Control {lifetime}; open_file_cache max=10;"
        origin = lab.nginx(
            site + "sendfile off; location = /status { stub_status; }", core=CLIENT_CORE
        )
        entrants = case.enter(lab, origin, case.size)
        samples: dict[str, list[Sample]] = {name: [] for name in entrants}
        for name, entrant in entrants.items():
            confirm(name, entrant, body, entrant.urls)
        for _ in range(rounds):
            for name, entrant in entrants.items():
                samples[name].append(measure(case, name, entrant, origin, seconds))
                confirm(name, entrant, body, min(entrant.urls, 100))
    return samples


def report(case: Case, samples: dict[str, list[Sample]], verdicts: Verdicts) -> list[chart.Bar]:
    print(f"\n{case.title:<26}{'requests/s':>12}{'CPU µs each':>13}{'p99 ms':>9}{'MiB':>7}")
    for name, taken in samples.items():
        rate, cpu, p99, memory = (statistics.median(column) for column in columns(taken))
        print(f"  {name:<24}{rate:>12,.0f}{cpu:>13.1f}{p99:>9.2f}{memory:>7.0f}")
    bars = []
    for name, least in case.targets.items():
        pairs = zip(columns(samples["treering"]), columns(samples[name]), strict=True)
        ratios = [Spread.of([a / b for a, b in zip(*pair, strict=True)]) for pair in pairs]
        measured = "{}; CPU {}, p99 {}, memory {}".format(*ratios)
        met = ratios[0].median >= least
        verdicts.check(f"times {name}", measured, f"a rate of at least {least}", met)
        bars.append(chart.Bar(case.title, name, ratios[0], least))
    return bars


def columns(samples: list[Sample]) -> list[tuple[float, ...]]:
    return list(zip(*(asdict(sample).values() for sample in samples), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; all by default")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=3, help="for each cache in each round")
    parser.add_argument("--json", type=Path, help="write every sample to this file")
    parser.add_argument("--chart", type=Path, help="draw the ratios of rates in this SVG file")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    if CLIENT_CORE < 0:
        sys.exit("this measurement needs two cores")

    verdicts, results, bars = Verdicts(), {}, []
    for title in args.cases or CASES:
        results[title] = race(CASES[title], args.rounds, args.seconds)
        bars += report(CASES[title], results[title], verdicts)
    if args.chart:
        args.chart.write_text(chart.draw(bars))
    if args.json:
        args.json.write_text(json.dumps(results, default=asdict))
    verdicts.exit()


if __name__ == "__main__":
    main()
