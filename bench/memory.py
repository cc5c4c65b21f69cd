#!/usr/bin/env python3
"""Peak resident memory at a 64 MiB limit: distinct URLs, a large download, stalled readers."""

from __future__ import annotations

import argparse
import http.client
import os
import re
import resource
import socket
import time
from pathlib import Path

from lab import Lab, Node, Verdicts, flood

MIB = 1 << 20


def mebibytes(node: Node, field: str = "VmHWM") -> int:
    status = Path(f"/proc/{node.process.pid}/status").read_text()
    return int(re.findall(rf"{field}:\s*(\d+) kB", status)[0]) // 1024


def download(node: Node, target: str) -> int:
    connection = http.client.HTTPConnection("127.0.0.1", node.port, timeout=60)
    connection.request("GET", target)
    response = connection.getresponse()
    return sum(map(len, iter(lambda: response.read(MIB), b"")))


def stall(lab: Lab, node: Node, target: str) -> None:
    reader = lab.enter_context(socket.socket())
    reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    reader.connect(("127.0.0.1", node.port))
    reader.sendall(f"GET {target} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--urls", type=int, default=1_000_000)
    parser.add_argument("--readers", type=int, default=1000)
    parser.add_argument("--files", type=int, default=1, help="how many the stalled readers ask for")
    parser.add_argument("--disk", action="store_true", help="with a disk tier of 1 GiB")
    args = parser.parse_args()
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    verdicts = Verdicts()
    with Lab() as lab:
        files = {"small": os.urandom(1024), "large": bytes(256 * MIB), "film": bytes(8 * MIB)}
        settings = ["memory.limit=64MiB"]
        settings += [f"disk.path={lab.folder}/disk", "disk.limit=1GiB"] if args.disk else []
        node = lab.alone(lab.origin(files).port, settings)
        print(f"idle: {mebibytes(node, 'VmRSS')} MiB")

        def check(after: str) -> None:
            peak = mebibytes(node)
            verdicts.check(f"peak MiB after {after}", peak, "under 128", peak < 128)

        for first, last in ((0, args.urls // 10), (args.urls // 10, args.urls)):
            flood(node, (f"/small?{number}" for number in range(first, last)))
            check(f"{last:,} URLs")
        length = download(node, "/large")
        verdicts.check("bytes downloaded", length, "256 MiB", length == 256 * MIB)
        check("the download")
        for number in range(args.readers):
            stall(lab, node, f"/film?{number % args.files}")
        time.sleep(5)
        check(f"{args.readers:,} stalled readers")
    verdicts.exit()


if __name__ == "__main__":
    main()
