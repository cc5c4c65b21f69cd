#!/usr/bin/env python3
"""Twelve processes in two regions of three zones: how often does a body cross between them?"""

from __future__ import annotations

import os

from crowd import crowd
from lab import Lab, Verdicts

URLS, SIZE = 50, 100_000


def main() -> None:
    verdicts, body = Verdicts(), os.urandom(SIZE)
    zones = [[f"node.zone=r{node // 6}/z{node // 2 % 3}"] for node in range(12)]
    for links in ("direct", "overlay"):
        with Lab() as lab:
            origin = lab.origin({"object": body})
            nodes = lab.cluster(origin, len(zones), [f"routing.links={links}"], own=zones)
            for number in range(URLS):
                crowd(nodes, 4, f"/object?{number}", body)
            for depth, between, least in ((1, "regions", 1), (2, "the zones of a region", 4)):
                series = f'treering_zone_crossing_bytes_total{{depth="{depth}"}}'
                bodies = sum(node.metric(series) for node in nodes) / SIZE / URLS
                what = f"{links} links, bodies a URL between {between}"
                verdicts.check(what, bodies, str(least), bodies == least)
            fetches = sum(nodes[0].load("origin_requests")) / URLS
            verdicts.check(f"{links} links, origin fetches a URL", fetches, "1", fetches == 1)
    verdicts.exit()


if __name__ == "__main__":
    main()
