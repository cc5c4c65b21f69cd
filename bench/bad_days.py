#!/usr/bin/env python3
"""Ordinary troubles at full size, each of which must stay one. Name cases to run only those.

`silent_resolver`, `slow_link`, `cut_off` and `hung_disk` make namespaces, and so need root. The
last two also need nftables and bindfs.
"""

from __future__ import annotations

import asyncio
import resource
import sys

from lab import Lab, Verdicts
from troubles import disks, links, nodes, origins, readers, resolver, restarts
from troubles.stage import Case, Origin

KINDS = (origins, resolver, readers, links, nodes, restarts, disks)
CASES = {case.__name__: case for kind in KINDS for case in kind.CASES}


async def run(case: Case, verdicts: Verdicts) -> None:
    origin = Origin()
    server = await origin.start()
    with Lab() as lab:
        await case(lab, origin, verdicts)
    server.close()


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"no such case: {', '.join(unknown)}; there are {', '.join(CASES)}")
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    verdicts = Verdicts()
    for name in sys.argv[1:] or CASES:
        asyncio.run(run(CASES[name], verdicts))
    verdicts.exit()


if __name__ == "__main__":
    main()
