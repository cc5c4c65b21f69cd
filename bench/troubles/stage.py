"""The origin and the clients that the cases share."""

from __future__ import annotations

import asyncio
import socket
from collections import Counter
from collections.abc import Awaitable, Callable

from lab import Lab, Node, Verdicts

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


Case = Callable[[Lab, Origin, Verdicts], Awaitable[None]]
