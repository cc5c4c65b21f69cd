#!/usr/bin/env python3
"""Ordinary troubles at full size, each of which must stay one. Name cases to run only those."""

from __future__ import annotations

import asyncio
import resource
import socket
import statistics
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Awaitable, Callable

from lab import Lab, Node, Verdicts
from memory import mebibytes

CACHEABLE = "Cache-Control: max-age=600"


class Origin:
    """Holds `/poll` and `/held` until `release` is set. `/bytes/N/...` has N bytes."""

    def __init__(self) -> None:
        self.seen = Counter[str]()
        self.release = asyncio.Event()
        self.port = 0

    async def start(self) -> asyncio.Server:
        server = await asyncio.start_server(self.serve, "127.0.0.1", 0, backlog=4096)
        self.port = server.sockets[0].getsockname()[1]
        return server

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            target = (await reader.readuntil(b"\r\n\r\n")).split()[1].decode()
            kind, *rest = target.split("?")[0].split("/")[1:]
            self.seen[kind] += 1
            self.seen[target] += 1
            if kind in ("poll", "held"):
                await self.release.wait()
            size = int(rest[0]) if kind == "bytes" else 2
            terms = "Cache-Control: no-store" if kind == "poll" else CACHEABLE
            head = f"HTTP/1.1 200 OK\r\n{terms}\r\nContent-Length: {size}\r\nConnection: close"
            writer.write(f"{head}\r\n\r\n".encode())
            for sent in range(0, size, 65536):
                writer.write(bytes(min(65536, size - sent)))
                await writer.drain()
            await reader.read()
        except (OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            pass
        finally:
            writer.close()


async def send(node: Node, target: str, more: str = "\r\n", method: str = "GET") -> socket.socket:
    """`more` ends the head. The small buffer keeps the kernel from reading for a slow client."""
    client, loop = socket.socket(), asyncio.get_running_loop()
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
    client.setblocking(False)
    await loop.sock_connect(client, ("127.0.0.1", node.port))
    head = f"{method} {target} HTTP/1.1\r\nHost: site\r\nConnection: close\r\n{more}"
    await loop.sock_sendall(client, head.encode())
    return client


async def status_of(client: socket.socket, pause: float = 0) -> int:
    """Reads the whole response, in pieces of at most 64 KiB."""
    with client:
        loop = asyncio.get_running_loop()
        start = b""
        while piece := await loop.sock_recv(client, 65536):
            start = start or piece
            await asyncio.sleep(pause)
        return int(start.split()[1])


async def ask(node: Node, target: str, more: str = "\r\n", method: str = "GET") -> int:
    return await status_of(await send(node, target, more, method))


async def polls(lab: Lab, origin: Origin, verdicts: Verdicts) -> None:
    node = lab.alone(origin.port)

    async def slowest(folder: str) -> float:
        times = []
        for page in range(50):
            began = time.monotonic()
            cold = await ask(node, f"/{folder}/{page}")
            login = await ask(node, "/login", "Content-Length: 3\r\n\r\nann", "POST")
            assert cold == login == 200
            times.append(time.monotonic() - began)
        return max(times)

    usual = await slowest("before")
    waiting = [await send(node, f"/poll?id={number}") for number in range(5000)]
    for _ in range(300):
        lab.enter_context(await send(node, "/held", "Content-Length: 99999\r\n\r\nx", "PUT"))
    await asyncio.sleep(2)
    during = await slowest("during")
    what = "slowest cold page and login, beside 5,000 polls and 300 uploads"
    measured = f"{during * 1000:.0f} ms, {during / usual:.1f} times the usual"
    verdicts.check(what, measured, "10 times", during <= 10 * usual)
    origin.release.set()
    answered = (await asyncio.gather(*map(status_of, waiting))).count(200)
    verdicts.check("polls answered", answered, "all", answered == len(waiting))


async def leavers(lab: Lab, origin: Origin, verdicts: Verdicts) -> None:
    node = lab.alone(origin.port)
    clients = [await send(node, f"/held/{number}") for number in range(2500)]
    await asyncio.sleep(1)
    for client in clients:
        client.close()
    await asyncio.sleep(4)
    origin.release.set()
    await asyncio.sleep(2)
    made = origin.seen["held"]
    verdicts.check("fetches for 2,500 clients who left", made, "at most 256", made <= 256)


async def phones(lab: Lab, origin: Origin, verdicts: Verdicts) -> None:
    for count in (30, 300):
        node, popular = lab.alone(origin.port), f"/bytes/1500000/{count}"
        clients = [await send(node, f"/bytes/7000000/{number}") for number in range(count)]
        reading = [asyncio.create_task(status_of(client, pause=0.5)) for client in clients]
        await asyncio.sleep(5)
        for _ in range(20):
            assert set(await asyncio.gather(*(ask(node, popular) for _ in range(10)))) == {200}
        fetches, peak = origin.seen[popular], mebibytes(node)
        verdicts.check(
            f"fetches of a popular file, {count} slow readers", fetches, "1", fetches == 1
        )
        verdicts.check("peak MiB at a limit of 256", peak, "at most 384", peak <= 384)
        for task in reading:
            task.cancel()
        node.process.kill()


def frame(kind: int, flags: int, stream: int, payload: bytes = b"") -> bytes:
    return len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + payload


def stall_streams(lab: Lab, node: Node, targets: list[str]) -> None:
    """Asks over HTTP/2, and grants no more than the initial window."""
    client = lab.enter_context(socket.create_connection(("127.0.0.1", node.port)))
    frames = [b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", frame(4, 0, 0), frame(4, 1, 0)]
    for index, target in enumerate(targets):
        # GET, http, and the path and authority as literals (RFC 7541, appendix A).
        fields = b"\x82\x86\x04" + bytes([len(target)]) + target.encode() + b"\x01\x04site"
        frames.append(frame(1, 5, 2 * index + 1, fields))
    client.sendall(b"".join(frames))


async def stalled(lab: Lab, origin: Origin, verdicts: Verdicts) -> None:
    for size, connections in ((1, 20), (3, 20), (1, 200)):
        nodes = lab.cluster(origin.port, size)
        for number, node in enumerate(nodes * connections):
            stall_streams(lab, node, [f"/bytes/300000/{number}/{image}" for image in range(100)])
        await asyncio.sleep(15)
        peak = max(map(mebibytes, nodes))
        what = f"peak MiB at a limit of 256, {size} nodes, each with {connections} x 100 streams"
        verdicts.check(what, peak, "at most 384", peak <= 384)
        for node in nodes:
            node.process.kill()


async def sites(lab: Lab, origin: Origin, verdicts: Verdicts) -> None:
    def seconds(count: int) -> tuple[float, float]:
        site = "[[site]]\nhosts = 's{0}.test'\norigin = 'https://o{0}.invalid'\n"
        began = time.monotonic()
        [node] = lab.cluster(origin.port, 1, file="".join(map(site.format, range(count))))
        started = time.monotonic()
        reload = [lab.binary, "reload", "--admin", f"127.0.0.1:{node.admin}"]
        reloads = []
        for _ in range(5):
            asked = time.monotonic()
            subprocess.run(reload, check=True, stdout=subprocess.DEVNULL)
            reloads.append(time.monotonic() - asked)
        return started - began, statistics.median(reloads)

    for what, few, many in zip(("start", "reload"), seconds(2500), seconds(10_000), strict=True):
        measured = f"{many:.2f} s, {many / few:.1f} times that with a quarter as many"
        verdicts.check(f"{what} with 10,000 sites", measured, "6 times", many <= 6 * few)


async def losses(lab: Lab, origin: Origin, verdicts: Verdicts) -> None:
    nodes, pages = lab.cluster(origin.port, 4, ["cluster.copies=2"]), 1500

    async def read_all() -> None:
        for page in range(pages):
            assert await ask(nodes[page % 2], f"/bytes/20000/{page}") == 200

    await read_all()
    for _ in range(2):
        await asyncio.sleep(20)
        nodes.pop().process.kill()
    await read_all()
    again = origin.seen["bytes"] - pages
    what = "of 1,500 URLs, fetched again after two nodes of four are killed"
    verdicts.check(what, again, "2%", again <= pages // 50)


Case = Callable[[Lab, Origin, Verdicts], Awaitable[None]]
CASES: dict[str, Case] = {
    case.__name__: case for case in (polls, leavers, phones, stalled, sites, losses)
}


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
