#!/usr/bin/env python3
"""How long requests take while one node of six is killed or frozen, and behind a slow origin."""

from __future__ import annotations

import argparse
import itertools
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer

from lab import Lab, Node, Server, Verdicts, fetch

BODY = b"x" * 32_768


def slowest_request(lab: Lab, origin: Server, fault: signal.Signals, entry: str) -> float:
    """Clients of five nodes ask for new URLs, from before the fault until gossip has caught up."""
    *nodes, victim = lab.cluster(origin, 6, [f"routing.entry={entry}", "routing.degree=2"])
    numbers, end = itertools.count(), time.monotonic() + 10

    def client(node: Node) -> float:
        slowest = 0.0
        while (began := time.monotonic()) < end:
            if fetch(node.port, f"/object?{next(numbers) // 3}")[1] != BODY:
                sys.exit("a request failed")
            slowest = max(slowest, time.monotonic() - began)
            time.sleep(0.05)
        return slowest

    with ThreadPoolExecutor(4 * len(nodes)) as pool:
        clients = pool.map(client, 4 * nodes)
        time.sleep(2)
        victim.process.send_signal(fault)
        slowest = max(clients)
    for node in [*nodes, victim]:
        node.process.kill()
    return slowest


def fetches_from_slow_origin(lab: Lab, seconds: int) -> int:
    class Slow(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            time.sleep(seconds)
            self.wfile.write(b"HTTP/1.0 200 OK\r\nCache-Control: max-age=600\r\n\r\n" + BODY)

    with HTTPServer(("127.0.0.1", 0), Slow) as slow:
        threading.Thread(target=slow.serve_forever, daemon=True).start()
        nodes = lab.cluster(
            lab.nginx(f"location / {{ proxy_pass http://127.0.0.1:{slow.server_port}; }}"), 6
        )
        with ThreadPoolExecutor(len(nodes)) as pool:
            if set(pool.map(lambda node: fetch(node.port, "/")[1], nodes)) != {BODY}:
                sys.exit("a request failed")
        slow.shutdown()
    return sum(nodes[0].load("origin_requests"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2, help="for each fault and routing.entry")
    args = parser.parse_args()

    verdicts = Verdicts()
    with Lab() as lab:
        origin = lab.origin({"object": BODY})
        for fault in (signal.SIGKILL, signal.SIGSTOP):
            entries = ["adaptive", "leaf"] * args.rounds
            times = [slowest_request(lab, origin, fault, entry) for entry in entries]
            measured = ", ".join(f"{seconds:.2f} s" for seconds in times)
            verdicts.check(f"slowest request, {fault.name}", measured, "2 s", max(times) <= 2)
        fetches = fetches_from_slow_origin(lab, 30)
        verdicts.check("fetches from an origin that takes 30 s", fetches, "1", fetches == 1)
    verdicts.exit()


if __name__ == "__main__":
    main()
