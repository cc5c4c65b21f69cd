#!/usr/bin/env python3
"""What slices save: a small range of a cold 10 GB file, and one file downloaded at every node."""

from __future__ import annotations

import argparse
import random
import zlib
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from pathlib import Path

from lab import Lab, Node, Server, Verdicts, wait_until

MIB = 1 << 20


def file_server(lab: Lab) -> tuple[Server, Path]:
    """nginx on the lab's folder, and its log of the bytes that it wrote to each socket."""
    log = lab.folder / "sent.log"
    server = f"root {lab.folder}; expires 1h; access_log {log} sent;"
    return lab.nginx(server, http="log_format sent $bytes_sent;"), log


def bytes_sent(log: Path, node: Node) -> int:
    requests = sum(node.load("origin_requests"))
    wait_until("the origin has logged", lambda: len(log.read_text().split()) >= requests)
    return sum(map(int, log.read_text().split()))


def small_range(verdicts: Verdicts) -> None:
    middle, marker = 5 * 10**9, bytes(range(100))
    with Lab() as lab:
        with (lab.folder / "huge").open("wb") as sparse:
            sparse.truncate(2 * middle)
            sparse.seek(middle)
            sparse.write(marker)
        origin, log = file_server(lab)
        node = lab.cluster(origin, 3)[0]
        connection = HTTPConnection("127.0.0.1", node.port, timeout=60)
        connection.request("GET", "/huge", headers={"Range": f"bytes={middle}-{middle + 99}"})
        right = connection.getresponse().read() == marker
        sent = bytes_sent(log, node) / MIB
    measured = f"{sent:.2f} MiB, {'right' if right else 'WRONG'} bytes"
    verdicts.check("origin traffic for 100 bytes", measured, "at most 8 MiB", right and sent <= 8)


def download(node: Node) -> int:
    connection = HTTPConnection("127.0.0.1", node.port, timeout=60)
    connection.request("GET", "/large")
    response, checksum = connection.getresponse(), 0
    while chunk := response.read(MIB):
        checksum = zlib.crc32(chunk, checksum)
    return checksum


def everyone_downloads(verdicts: Verdicts, size: int, mebibytes: int) -> None:
    with Lab() as lab:
        checksum, block = 0, random.Random(1).randbytes(MIB - 8)
        with (lab.folder / "large").open("wb") as file:
            for number in range(mebibytes):
                chunk = number.to_bytes(8) + block
                file.write(chunk)
                checksum = zlib.crc32(chunk, checksum)
        origin, log = file_server(lab)
        nodes = lab.cluster(origin, size)
        with ThreadPoolExecutor(size) as clients:
            wrong = sum(received != checksum for received in clients.map(download, nodes))
        from_origin = bytes_sent(log, nodes[0]) / MIB / mebibytes
        sent = zip(nodes[0].load("client_bytes"), nodes[0].load("peer_bytes"), strict=True)
        busiest = max(map(sum, sent)) / MIB / mebibytes
    verdicts.check("wrong downloads", wrong, "0", wrong == 0)
    verdicts.check("sent by the origin", f"{from_origin:.3f} files", "1.05", from_origin <= 1.05)
    verdicts.check("sent by the busiest node", f"{busiest:.2f} files", "3", busiest <= 3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=16)
    parser.add_argument("--mebibytes", type=int, default=1024, help="the size of the download")
    args = parser.parse_args()
    verdicts = Verdicts()
    small_range(verdicts)
    everyone_downloads(verdicts, args.nodes, args.mebibytes)
    verdicts.exit()


if __name__ == "__main__":
    main()
