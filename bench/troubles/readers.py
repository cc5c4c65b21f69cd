"""Clients that read slowly, or not at all."""

from __future__ import annotations

import asyncio
import socket

from lab import Lab, Node, Verdicts
from memory import mebibytes

from .stage import Case, Origin, ask, send, status_of


async def phones(lab: Lab, origin: Origin, verdicts: Verdicts) -> None:
    for count in (30, 300, 3000):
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
        print(f"       readers cut: {node.metric('treering_slow_readers_cut_total'):.0f}")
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
    files = lab.origin({"image": bytes(300_000), "popular": bytes(1_500_000)})
    for size, connections in ((1, 20), (3, 20), (1, 200), (3, 200)):
        nodes = lab.cluster(files, size)
        for number, node in enumerate(nodes * connections):
            stall_streams(lab, node, [f"/image?{number}-{image}" for image in range(100)])
        await asyncio.sleep(15)
        peak = max(map(mebibytes, nodes))
        what = f"peak MiB at a limit of 256, {size} nodes, each with {connections} x 100 streams"
        verdicts.check(what, peak, "at most 384", peak <= 384)
        before = sum(nodes[0].load("origin_requests"))
        for _ in range(20):
            assert set(await asyncio.gather(*(ask(it, "/popular") for it in nodes * 10))) == {200}
        fetches = sum(nodes[0].load("origin_requests")) - before
        verdicts.check("fetches of a popular file meanwhile", fetches, "1", fetches == 1)
        for node in nodes:
            node.process.kill()


CASES: tuple[Case, ...] = (
    phones,
    stalled,
)
