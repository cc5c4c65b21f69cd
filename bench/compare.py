#!/usr/bin/env python3
"""treering beside nginx, HAProxy and Varnish: each cache on one core, its clients on another.

A target is in requests for a second of CPU time, as a multiple of the thriftiest peer's. Rounds
are interleaved, and only ratios within a round count. It needs those three, wrk, h2load
(Debian's nghttp2-client) and openssl.
"""

from __future__ import annotations

import argparse
import gzip
import json
import os
import ssl
import statistics
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field
from functools import partial
from http.client import HTTPConnection, HTTPSConnection
from pathlib import Path

import chart
import peers
from lab import Lab, Server, Verdicts, fetch
from loads import Sample, Spread, cpu_seconds, h2load, memory_mib, wrk

CACHE_CORE, CLIENT_CORE = ([*sorted(os.sched_getaffinity(0)), -1])[:2]
BROWSER = (
    "Connection: keep-alive",
    'sec-ch-ua: "Chromium";v="140", "Not=A?Brand";v="24", "Google Chrome";v="140"',
    "sec-ch-ua-mobile: ?0",
    'sec-ch-ua-platform: "Linux"',
    "Upgrade-Insecure-Requests: 1",
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 Chrome/140.0.0.0 Safari/537.36",
    "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,image/webp,*/*;q=0.8",
    "Sec-Fetch-Site: none",
    "Sec-Fetch-Mode: navigate",
    "Sec-Fetch-Dest: document",
    "Accept-Encoding: gzip, deflate, br, zstd",
    "Accept-Language: en-GB,en;q=0.9",
)


@dataclass
class Entrant:
    """A cache under test: where clients connect, and every process that works for it."""

    port: int
    servers: list[Server]
    #: 0 for a new one each time.
    urls: int = 1
    tls: bool = False

    @classmethod
    def of(cls, server: Server, urls: int = 1) -> Entrant:
        return cls(server.port, [server], urls)


@dataclass
class Case:
    title: str
    enter: Callable[[Lab, Server, int], dict[str, Entrant]]
    target: float
    size: int = 1024
    cached: bool = True
    client: Callable[[str, int, int, int, Sequence[str]], tuple[int, float, float]] = field(
        default=wrk
    )
    #: The request's, beside `Host`.
    fields: Sequence[str] = ()
    gzipped: bool = False


def treering(lab: Lab, origin: Server, *settings: str) -> Server:
    return lab.cluster(origin, 1, settings, CACHE_CORE)[0]


def three(
    lab: Lab, origin: Server, size: int, *, caches: bool = True, workers: int = 1, urls: int = 1
) -> dict[str, Entrant]:
    """With two `workers` a cache has both cores, and shares one with its clients."""
    core = CACHE_CORE if workers == 1 else None
    servers = {
        "treering": lab.cluster(origin, 1, [f"workers={workers}"], core)[0],
        "nginx": peers.nginx(lab, origin, core, size, caches=caches, workers=workers),
        "HAProxy": peers.haproxy(lab, origin, core, caches=caches, workers=workers),
    }
    return {name: Entrant.of(server, urls) for name, server in servers.items()}


def everyone(lab: Lab, origin: Server, size: int) -> dict[str, Entrant]:
    varnish = Entrant.of(peers.varnish(lab, origin, CACHE_CORE))
    return {**three(lab, origin, size), "Varnish": varnish}


def many_urls(lab: Lab, origin: Server, size: int) -> dict[str, Entrant]:
    return {
        "treering": Entrant.of(treering(lab, origin, "memory.limit=1GiB"), 100_000),
        "one URL": Entrant.of(treering(lab, origin)),
    }


def over_tls(lab: Lab, origin: Server, size: int) -> dict[str, Entrant]:
    (cert, key), ours, theirs = peers.certificate(lab), lab.free_port(), lab.free_port()
    settings = [f"tls.listen=127.0.0.1:{ours}", f"tls.cert={cert}", f"tls.key={key}"]
    nginx = peers.nginx(lab, origin, CACHE_CORE, size, tls_port=theirs)
    haproxy = peers.haproxy(lab, origin, CACHE_CORE, tls=True)
    return {
        "treering": Entrant(ours, [treering(lab, origin, *settings)], tls=True),
        "nginx": Entrant(theirs, [nginx], tls=True),
        "HAProxy": Entrant(haproxy.port, [haproxy], tls=True),
    }


def one_hop(lab: Lab, origin: Server, size: int) -> dict[str, Entrant]:
    """Both tiers share the core. There are enough URLs that the edge cannot coalesce requests."""
    roles = [["node.role=edge"], ["node.role=cache"]]
    edge, cache = lab.cluster(origin, 2, ["routing.strategy=ring"], CACHE_CORE, own=roles)
    back = peers.nginx(lab, origin, CACHE_CORE, size)
    front = peers.nginx(lab, back, CACHE_CORE, size, caches=False)
    inner = peers.haproxy(lab, origin, CACHE_CORE)
    outer = peers.haproxy(lab, inner, CACHE_CORE, caches=False)
    return {
        "treering": Entrant(edge.port, [edge, cache], 500),
        "nginx": Entrant(front.port, [front, back], 500),
        "HAProxy": Entrant(outer.port, [outer, inner], 500),
    }


def from_disk(lab: Lab, origin: Server, size: int) -> dict[str, Entrant]:
    """20 times as much as treering's memory holds. Both read through the page cache."""
    disk = [f"disk.path={lab.folder / 'disk'}", "disk.limit=1GiB", "memory.limit=16MiB"]
    return {
        "treering": Entrant.of(treering(lab, origin, *disk), 20_000),
        "nginx": Entrant.of(peers.nginx(lab, origin, CACHE_CORE, size), 20_000),
    }


passing = partial(three, caches=False)
CASES = {
    "1KiB": Case("hits", everyone, 1.25),
    "1KiB-2": Case("hits, two threads", partial(three, workers=2), 1.25),
    "browser": Case("a gzipped page for a browser", three, 1.25, fields=BROWSER, gzipped=True),
    "connect": Case("a hit on a new connection", three, 1.0, fields=["Connection: close"]),
    "100KiB": Case("hits of 100 KiB", everyone, 1.0, 100 << 10),
    "1MiB": Case("hits of 1 MiB", everyone, 0.95, 1 << 20),
    "many-urls": Case("hits over 100,000 URLs", many_urls, 0.8),
    "tls": Case("hits over TLS, HTTP/1.1", over_tls, 1.5),
    "http2": Case("hits over TLS, HTTP/2", over_tls, 1.2, client=h2load),
    "pass": Case("uncacheable pass-through", passing, 1.0, cached=False),
    "pass-2": Case("pass-through, two threads", partial(passing, workers=2), 1.0, cached=False),
    "miss": Case("a miss that is stored", partial(three, urls=0), 0.9),
    "hop": Case("a hit one peer hop away", one_hop, 1.0),
    "disk": Case("hits of 16 KiB from disk", from_disk, 0.8, 16 << 10),
}


def confirm(case: Case, name: str, entrant: Entrant, body: bytes, urls: int) -> None:
    """Fetches the first `urls` of the entrant's URLs, and compares each body."""
    fields = dict(field.split(": ") for field in case.fields)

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
            connection.request("GET", f"/object?{number}", headers=fields)
            right &= connection.getresponse().read() == body
        connection.close()
        return right

    with ThreadPoolExecutor(2) as clients:
        if not all(clients.map(visit, [range(0, max(urls, 1), 2), range(1, urls, 2)])):
            sys.exit(f"{name} served a wrong body")


def origin_requests(origin: Server) -> int:
    """nginx's own count, which includes these look-ups."""
    return int(fetch(origin.port, "/status")[1].splitlines()[2].split()[2])


def measure(case: Case, name: str, entrant: Entrant, origin: Server, seconds: int) -> Sample:
    url = f"http{'s' * entrant.tls}://127.0.0.1:{entrant.port}/object"
    fetched, began = origin_requests(origin), cpu_seconds(entrant.servers)
    requests, rate, p99 = case.client(url, CLIENT_CORE, seconds, entrant.urls, case.fields)
    cpu, fetched = cpu_seconds(entrant.servers) - began, origin_requests(origin) - fetched - 1
    if fetched > requests // 100 if case.cached and entrant.urls else fetched < requests:
        sys.exit(f"{name} asked the origin {fetched} times for {requests} requests")
    return Sample(rate, cpu / requests * 1e6, p99, memory_mib(entrant.servers))


def race(case: Case, rounds: int, seconds: int) -> dict[str, list[Sample]]:
    body = os.urandom(case.size)
    if case.gzipped:
        body = gzip.compress(b"<p>%s</p>" % body.hex().encode())
    with Lab() as lab:
        (lab.folder / "object").write_bytes(body)
        lifetime = "max-age=3600" if case.cached else "no-store"
        site = f"root {lab.folder}; add_header Cache-Control {lifetime}; open_file_cache max=10;"
        if case.gzipped:
            site += "default_type text/html; add_header Content-Encoding gzip;"
            site += "add_header Vary Accept-Encoding;"
        origin = lab.nginx(
            site + "sendfile off; location = /status { stub_status; }", core=CLIENT_CORE
        )
        entrants = case.enter(lab, origin, case.size)
        samples: dict[str, list[Sample]] = {name: [] for name in entrants}
        for name, entrant in entrants.items():
            confirm(case, name, entrant, body, entrant.urls)
        for _ in range(rounds):
            for name, entrant in entrants.items():
                samples[name].append(measure(case, name, entrant, origin, seconds))
                confirm(case, name, entrant, body, min(entrant.urls, 100))
    return samples


def report(case: Case, samples: dict[str, list[Sample]], verdicts: Verdicts) -> chart.Bar:
    print(f"\n{case.title:<26}{'requests/s':>12}{'CPU µs each':>13}{'p99 ms':>9}{'MiB':>7}")
    for name, taken in samples.items():
        rate, cpu, p99, memory = (statistics.median(column) for column in columns(taken))
        print(f"  {name:<24}{rate:>12,.0f}{cpu:>13.1f}{p99:>9.2f}{memory:>7.0f}")
    ours, others = samples["treering"], [name for name in samples if name != "treering"]
    ratios = {
        name: Spread.of([b.cpu_us / a.cpu_us for a, b in zip(ours, samples[name], strict=True)])
        for name in others
    }
    name = min(others, key=lambda name: ratios[name].median)
    met = ratios[name].median >= case.target
    measured = "; ".join(f"{ratios[name]} times {name}" for name in others)
    verdicts.check("requests for a second of CPU", measured, f"at least {case.target}", met)
    return chart.Bar(case.title, name, ratios[name], case.target)


def columns(samples: list[Sample]) -> list[tuple[float, ...]]:
    return list(zip(*(asdict(sample).values() for sample in samples), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; all by default")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=3, help="for each cache in each round")
    parser.add_argument("--json", type=Path, help="write every sample to this file")
    parser.add_argument("--chart", type=Path, help="draw the ratios in this SVG file")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    if CLIENT_CORE < 0:
        sys.exit("this measurement needs two cores")

    verdicts, results, bars = Verdicts(), {}, []
    for title in args.cases or CASES:
        results[title] = race(CASES[title], args.rounds, args.seconds)
        bars.append(report(CASES[title], results[title], verdicts))
    if args.chart:
        args.chart.write_text(chart.draw(bars))
    if args.json:
        args.json.write_text(json.dumps(results, default=asdict))
    verdicts.exit()


if __name__ == "__main__":
    main()
