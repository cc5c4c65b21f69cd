#!/usr/bin/env python3
"""Misses of four nodes of 32 MiB on a trace of ids, beside those of one LRU cache of 128 MiB."""

from __future__ import annotations

import argparse
import http.client
import os
import sys
from collections import OrderedDict
from pathlib import Path

from lab import Lab, Verdicts

BODY = 64 << 10


def lru_misses(ids: list[str], capacity: int) -> int:
    cache: OrderedDict[str, None] = OrderedDict()
    misses = 0
    for page in ids:
        misses += page not in cache
        cache[page] = None
        cache.move_to_end(page)
        if len(cache) > capacity:
            cache.popitem(last=False)
    return misses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", type=Path, help="one id a line")
    ids = parser.parse_args().trace.read_text().split()

    with Lab() as lab:
        body = os.urandom(BODY)
        nodes = lab.cluster(lab.origin({"page": body}), 4, ["memory.limit=32MiB"])
        clients = [http.client.HTTPConnection("127.0.0.1", node.port) for node in nodes]
        for number, page in enumerate(ids):
            client = clients[number % len(clients)]
            client.request("GET", f"/page?{page}")
            if client.getresponse().read() != body:
                sys.exit(f"request {number} got a wrong body")
        misses = sum(node.metric("treering_origin_requests_total") for node in nodes)

    ideal, verdicts = lru_misses(ids, (128 << 20) // BODY), Verdicts()
    measured = f"{misses / ideal:.3f} ({misses:,.0f} against {ideal:,})"
    verdicts.check("times the misses of one LRU", measured, "at most 1.2", misses <= 1.2 * ideal)
    verdicts.exit()


if __name__ == "__main__":
    main()
