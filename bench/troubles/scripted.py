"""An origin that a case scripts, and clients that note how long they waited."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable

from lab import Lab, Node

from .stage import ask

# Takes a request's head, and gives the status and the fields of the response.
Script = Callable[[str], Awaitable[tuple[int, str]]]


async def scripted(lab: Lab, script: Script) -> int:
    """Returns the port. Every body is 2 kB of text, and ends its connection."""

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            status, fields = await script((await reader.readuntil(b"\r\n\r\n")).decode())
            framing = "Content-Type: text/html\r\nContent-Length: 2000\r\nConnection: close"
            writer.write(f"HTTP/1.1 {status} X\r\n{fields}\r\n{framing}\r\n\r\n".encode())
            writer.write(b"page " * 400)
            await writer.drain()
        except (OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            pass
        finally:
            writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", 0, backlog=4096)
    lab.callback(server.close)
    return int(server.sockets[0].getsockname()[1])


async def seconds(node: Node, target: str, more: str = "\r\n", method: str = "GET") -> float:
    """How long a request takes, which must succeed."""
    began = time.monotonic()
    status = await ask(node, target, more, method)
    assert status == 200, f"{status} for {method} {target}"
    return time.monotonic() - began


async def read_all(nodes: list[Node], targets: Iterable[str]) -> list[float]:
    """Asks the nodes in turn, one request at a time."""
    return [await seconds(nodes[at % len(nodes)], target) for at, target in enumerate(targets)]
