"""The system's resolver, with a DNS server that falls silent."""

from __future__ import annotations

import asyncio
import os
import subprocess
from typing import Any

from lab import Lab, Verdicts, fetch

from .namespaces import isolated
from .scripted import scripted, seconds
from .stage import CACHEABLE, Case, Origin, ask

# An A record for the name in the question: 127.0.0.1, for one second (RFC 1035, section 4.1.3).
LOOPBACK = bytes.fromhex("c00c 0001 0001 00000001 0004 7f000001")


class NameServer(asyncio.DatagramProtocol):
    def __init__(self) -> None:
        self.is_silent = False
        self.ignored = 0

    def connection_made(self, transport: Any) -> None:
        self.transport = transport

    def datagram_received(self, query: bytes, sender: tuple[str, int]) -> None:
        if self.is_silent:
            self.ignored += 1
            return
        question = query[12 : query.index(0, 12) + 5]
        is_a = question[-4:-2] == b"\0\1"
        header = query[:2] + bytes([0x81, 0x80, 0, 1, 0, is_a, 0, 0, 0, 0])
        self.transport.sendto(header + question + LOOPBACK * is_a, sender)


@isolated
async def silent_resolver(lab: Lab, origin: Origin, verdicts: Verdicts) -> None:
    async def page(_: str) -> tuple[int, str]:
        return 200, CACHEABLE

    (settings := lab.folder / "resolv.conf").write_text("nameserver 127.0.0.1\n")
    subprocess.run(["mount", "--bind", settings, "/etc/resolv.conf"], check=True)
    loop = asyncio.get_running_loop()
    transport, names = await loop.create_datagram_endpoint(NameServer, ("127.0.0.1", 53))
    lab.callback(transport.close)
    port = await scripted(lab, page)
    own = [f"origin_addresses=origin.test:{port}", f"disk.path={lab.folder}/disk"]
    node = lab.alone(port, [*own, "purge.allow=127.0.0.1"])
    await seconds(node, "/stored")

    names.is_silent = True
    # Longer than a node keeps a name's addresses before it asks again.
    await asyncio.sleep(6)
    waits: list[float] = []
    for wave in range(3):
        waits += await asyncio.gather(*(seconds(node, f"/{wave}/{n}") for n in range(250)))
    waits.append(await seconds(node, "/stored", "Accept-Encoding: gzip\r\n\r\n"))
    threads = len(os.listdir(f"/proc/{node.process.pid}/task"))
    purged = await ask(node, "/stored", method="PURGE")
    assert names.ignored and fetch(node.admin, "/metrics")[0].status == 200

    # The resolver gives up after 5 s at the earliest.
    slow = sum(wait > 2.5 for wait in waits)
    what = "of 750 misses and a compressed hit, those that wait for a silent resolver"
    verdicts.check(what, slow, "none", slow == 0)
    most = len(os.sched_getaffinity(0)) + 16
    verdicts.check("threads meanwhile", threads, f"at most {most}", threads <= most)
    verdicts.check("a purge meanwhile", purged, "200", purged == 200)


CASES: tuple[Case, ...] = (silent_resolver,)
