#!/usr/bin/env python3
"""Replays a Common Log Format file over a cluster, in front of nginx serving the logged sizes."""

from __future__ import annotations

import argparse
import random
import re
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from lab import Lab, Node, Server, Verdicts, fetch

LINE = re.compile(r'"(GET|HEAD) (/[!-~]*?)(?: HTTP/[\d.]+)?" (\d{3}) (\d+|-)')


def read_log(path: Path) -> tuple[list[tuple[str, str]], dict[str, bytes]]:
    """The requests, and for each target a body of the largest size that was logged for it."""
    requests = []
    sizes: dict[str, int] = {}
    for method, target, _, size in LINE.findall(path.read_text("latin-1")):
        requests.append((method, target))
        sizes[target] = max(sizes.get(target, 0), int(size) if size.isdigit() else 0)
    bodies = {target: random.Random(target).randbytes(size) for target, size in sizes.items()}
    return requests, bodies


def serve(lab: Lab, bodies: dict[str, bytes], log: Path) -> Server:
    """Each target is a file of its own, since `/a` and `/a/b` could not both be paths."""
    root = lab.folder / "site"
    root.mkdir(exist_ok=True)
    entries = []
    for number, (target, body) in enumerate(bodies.items()):
        (root / str(number)).write_bytes(body)
        # A plain key would match in any letter case.
        pattern = "".join(c if c.isalnum() else f"\\x{ord(c):02x}" for c in target)
        entries.append(f'"~^{pattern}$" /{number};')
    return lab.nginx(
        http=f"map $request_uri $file {{ {' '.join(entries)} }} log_format target $request_uri;",
        server=f"root {root}; expires 1h; access_log {log} target; try_files $file =404;",
    )


def wrong_bodies(
    nodes: list[Node], requests: list[tuple[str, str]], bodies: dict[str, bytes]
) -> int:
    def is_wrong(numbered: tuple[int, tuple[str, str]]) -> bool:
        number, (method, target) = numbered
        response, body = fetch(nodes[number % len(nodes)].port, target, method)
        return response.status != 200 or body != (bodies[target] if method == "GET" else b"")

    with ThreadPoolExecutor(16) as clients:
        return sum(clients.map(is_wrong, enumerate(requests)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", type=Path)
    parser.add_argument("--nodes", type=int, default=8)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args()
    requests, bodies = read_log(args.log)
    if not requests:
        sys.exit(f"{args.log} has no GET or HEAD in Common Log Format")

    verdicts = Verdicts()
    # `replay` cannot know the right bodies, so a client that does goes through a cold cluster too.
    for client in ("replay", "checker"):
        with Lab() as lab:
            origin_log = lab.folder / "origin.log"
            nodes = lab.cluster(serve(lab, bodies, origin_log), args.nodes, args.set)
            if client == "replay":
                targets = [f"--target=http://127.0.0.1:{node.port}" for node in nodes]
                subprocess.run([lab.binary, "replay", args.log, *targets], check=True)
            else:
                wrong = wrong_bodies(nodes, requests, bodies)
                verdicts.check(f"wrong bodies of {len(requests)}", wrong, "0", wrong == 0)
            served = sum(nodes[0].load("client_requests"))
            hops = sum(nodes[0].load("peer_requests_sent")) / served
            fetches = Counter(origin_log.read_text().splitlines())
        verdicts.check(f"{client}: requests", served, str(len(requests)), served == len(requests))
        counts = f"{fetches.total()} for {len(fetches)} URLs"
        once_each = fetches == Counter(bodies.keys())
        verdicts.check(f"{client}: origin fetches", counts, f"1 each for {len(bodies)}", once_each)
        verdicts.check(f"{client}: peer hops a request", f"{hops:.3f}", "at most 0.6", hops <= 0.6)
    verdicts.exit()


if __name__ == "__main__":
    main()
