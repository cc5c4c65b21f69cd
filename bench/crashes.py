#!/usr/bin/env python3
"""Kills a node with a disk at random moments during writes and purges, and times a restart."""

from __future__ import annotations

import argparse
import http.client
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from lab import Lab, Node, Verdicts, fetch, flood, wait_until

PAGES = 400
CLIENTS = 4
ON_DISK = 'treering_store_objects{tier="disk"}'


def body_of(page: int, version: int) -> bytes:
    chance = random.Random(f"{page} {version}")
    return b"%08d" % version + chance.randbytes(chance.randrange(100_000))


class Site(ThreadingHTTPServer):
    """An origin whose pages change. Each page belongs to one client."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Page)
        self.versions = [0] * PAGES
        self.oldest_allowed = [0] * PAGES

    def handle_error(self, request: object, client_address: object) -> None:
        """The node dies in mid-request by design."""


class Page(BaseHTTPRequestHandler):
    server: Site

    def do_GET(self) -> None:
        page = int(self.path[1:])
        body = body_of(page, self.server.versions[page])
        head = f"HTTP/1.0 200 OK\r\nCache-Control: max-age=3600\r\nContent-Length: {len(body)}"
        self.wfile.write(head.encode() + b"\r\n\r\n" + body)


def read(site: Site, node: Node, page: int) -> str:
    response, body = fetch(node.port, f"/{page}")
    if not body[:8].isdigit() or body != body_of(page, int(body[:8])):
        return "wrong"
    if int(body[:8]) < site.oldest_allowed[page]:
        return "purged"
    return "hit" if "; hit" in response.headers["Cache-Status"] else "miss"


def churn(site: Site, node: Node, client: int) -> Counter[str]:
    """Reads, changes and purges pages until the node dies."""
    tally: Counter[str] = Counter()
    with suppress(OSError, http.client.HTTPException):
        while True:
            page = random.randrange(client, PAGES, CLIENTS)
            if random.random() < 0.3:
                site.versions[page] += 1
                if fetch(node.port, f"/{page}", "PURGE")[0].status == 200:
                    site.oldest_allowed[page] = site.versions[page]
                    tally["purges"] += 1
            else:
                tally[read(site, node, page)] += 1
    return tally


def kill_during_writes(lab: Lab, kills: int, verdicts: Verdicts) -> None:
    site = lab.enter_context(Site())
    threading.Thread(target=site.serve_forever, daemon=True).start()
    lab.callback(site.shutdown)
    settings = [f"disk.path={lab.folder}/kills", "disk.limit=32MiB", "purge.allow=127.0.0.1/32"]
    tally: Counter[str] = Counter()
    for _ in range(kills):
        node = lab.alone(site.server_port, settings)
        with ThreadPoolExecutor(CLIENTS) as pool:
            clients = [pool.submit(churn, site, node, client) for client in range(CLIENTS)]
            time.sleep(random.uniform(0.05, 0.6))
            node.process.kill()
            tally = sum((client.result() for client in clients), tally)
    node = lab.alone(site.server_port, settings)
    last = Counter(read(site, node, page) for page in range(PAGES))
    tally += last
    print(f"{kills} kills, {tally['purges']:,} purges, {tally['hit'] + tally['miss']:,} reads")
    verdicts.check("hits from disk at the end", last["hit"], "some", last["hit"] > 0)
    verdicts.check("wrong bodies", tally["wrong"], "0", not tally["wrong"])
    verdicts.check("purged bodies", tally["purged"], "0", not tally["purged"])


def restart(lab: Lab, objects: int, verdicts: Verdicts) -> None:
    body = random.randbytes(1024)
    origin, settings = lab.origin({"page": body}), [f"disk.path={lab.folder}/restart"]
    first = lab.alone(origin.port, settings)
    flood(first, (f"/page?{number}" for number in range(objects)))
    wait_until("the disk has them all", lambda: first.metric(ON_DISK) == objects)
    first.process.kill()

    began = time.monotonic()
    node = lab.alone(origin.port, settings)
    fetch(node.port, "/page?0")
    took = time.monotonic() - began
    verdicts.check(f"seconds to restart with {objects:,}", f"{took:.2f}", "under 5", took < 5)
    sample = random.sample(range(objects), min(objects, 1000))
    wrong = sum(fetch(node.port, f"/page?{number}")[1] != body for number in sample)
    lost = wrong + node.metric("treering_origin_requests_total")
    verdicts.check(f"lost of {len(sample)} sampled", int(lost), "0", not lost)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--objects", type=int, default=200_000)
    args = parser.parse_args()
    verdicts = Verdicts()
    with Lab() as lab:
        kill_during_writes(lab, args.kills, verdicts)
        restart(lab, args.objects, verdicts)
    verdicts.exit()


if __name__ == "__main__":
    main()
