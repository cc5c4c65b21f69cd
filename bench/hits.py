#!/usr/bin/env python3
"""Hits a second beside nginx's proxy cache: each cache on one core, wrk on another."""

from __future__ import annotations

import argparse
import os
import re
import statistics
import subprocess
import sys

from lab import Lab, Server, Verdicts, fetch, program


def nginx_cache(lab: Lab, origin: Server, core: int) -> Server:
    return lab.nginx(
        http="proxy_cache_path cache keys_zone=cache:10m use_temp_path=off;"
        "open_file_cache max=1000;",
        server=f"""location / {{
            proxy_pass http://127.0.0.1:{origin.port};
            proxy_cache cache;
            add_header Cache-Status $upstream_cache_status;
        }}""",
        core=core,
    )


def confirm_hit(name: str, cache: Server, body: bytes) -> None:
    response, received = fetch(cache.port, "/object")
    if received != body or "hit" not in response.headers.get("Cache-Status", "").lower():
        sys.exit(f"{name} did not serve the right body from its cache")


def rate(cache: Server, core: int, seconds: int) -> float:
    wrk = ["taskset", "--cpu-list", str(core), program("wrk"), "-t1", "-c64", f"-d{seconds}s"]
    report = subprocess.check_output([*wrk, f"http://127.0.0.1:{cache.port}/object"], text=True)
    found = re.search(r"Requests/sec:\s*([\d.]+)", report)
    if not found or "Non-2xx" in report or "Socket errors" in report:
        sys.exit(f"wrk met errors:\n{report}")
    return float(found[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bytes", type=int, default=1024, help="the size of the body")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=5, help="for each cache in each round")
    args = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        sys.exit("this measurement needs two cores")

    body = os.urandom(args.bytes)
    ratios = []
    with Lab() as lab:
        origin = lab.origin({"object": body})
        caches = {
            "treering": lab.cluster(origin, 1, core=cores[0])[0],
            "nginx": nginx_cache(lab, origin, cores[0]),
        }
        for cache in caches.values():
            fetch(cache.port, "/object")
        for _ in range(args.rounds):
            rates = {}
            for name, cache in caches.items():
                confirm_hit(name, cache, body)
                rates[name] = rate(cache, cores[1], args.seconds)
            ratios.append(rates["treering"] / rates["nginx"])
            print(*(f"{name} {value:,.0f}/s" for name, value in rates.items()), sep="  ")

    median, verdicts = statistics.median(ratios), Verdicts()
    spread = f"{median:.2f} (rounds from {min(ratios):.2f} to {max(ratios):.2f})"
    verdicts.check("times nginx", spread, "at least 1.5", median >= 1.5)
    verdicts.exit()


if __name__ == "__main__":
    main()
