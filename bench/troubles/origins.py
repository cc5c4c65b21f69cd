"""Origins that are slow, or fail."""

from __future__ import annotations

import asyncio
import time

from lab import Lab, Verdicts, wait_until
from memory import mebibytes

from .scripted import read_all, scripted, seconds
from .stage import CACHEABLE, Case, Origin, ask, send, status_of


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
    peak = mebibytes(node)
    verdicts.check("peak MiB at a limit of 256", peak, "at most 384", peak <= 384)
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


async def private_poll(lab: Lab, origin: Origin, verdicts: Verdicts) -> None:
    async def script(head: str) -> tuple[int, str]:
        if head.startswith("GET /public"):
            origin.seen["public"] += 1
            await asyncio.sleep(30)
            return 200, CACHEABLE
        await asyncio.sleep(14 if "user=first" in head else 0)
        return 200, "Cache-Control: private"

    nodes = lab.cluster(await scripted(lab, script), 3)
    crowd = asyncio.gather(*(seconds(node, "/public") for node in nodes * 30))
    first = asyncio.create_task(seconds(nodes[0], "/feed", "Cookie: user=first\r\n\r\n"))
    await asyncio.sleep(0.5)
    others = (seconds(nodes[n % 3], "/feed", f"Cookie: user={n}\r\n\r\n") for n in range(30))
    slowest = max(await asyncio.gather(*others))
    what = "slowest of 30 visitors, at the URL of another's poll of 14 s"
    verdicts.check(what, f"{slowest:.1f} s", "8 s", slowest <= 8)
    await asyncio.gather(first, crowd)
    fetches = origin.seen["public"]
    verdicts.check("fetches for 90 anonymous clients, at 30 s each", fetches, "1", fetches == 1)


async def mute_origin(lab: Lab, origin: Origin, verdicts: Verdicts) -> None:
    async def script(_: str) -> tuple[int, str]:
        origin.seen["page"] += 1
        if origin.seen["page"] > 1:
            await origin.release.wait()
        return 200, "Cache-Control: max-age=1, stale-if-error=600"

    nodes = lab.cluster(await scripted(lab, script), 3, ["timeouts.first_byte=4s"])
    await seconds(nodes[0], "/page")
    await asyncio.sleep(2)
    assert await seconds(nodes[0], "/page") >= 4
    asking = []
    for node in nodes * 40:
        asking.append(asyncio.create_task(seconds(node, "/page")))
        await asyncio.sleep(0.2)
    slow = sum(wait > 1 for wait in await asyncio.gather(*asking))
    what = "of 120 requests in the 24 s after a timeout, those that wait for a stale copy"
    verdicts.check(what, slow, "none", slow == 0)
    retries = origin.seen["page"] - 2
    verdicts.check("retries meanwhile", retries, "one at a time", 1 <= retries <= 24 / 4 + 1)


async def sick_server(lab: Lab, origin: Origin, verdicts: Verdicts) -> None:
    async def sick(head: str) -> tuple[int, str]:
        is_check = head.startswith("GET /up")
        origin.seen["sick"] += not is_check
        return 503 if is_check else 200, CACHEABLE

    servers = f"origin_addresses=127.0.0.1:{await scripted(lab, sick)},127.0.0.1:{origin.port}"
    settings = [servers, "health.path=/up", "health.interval=1s", "timeouts.first_byte=2s"]
    nodes = await asyncio.to_thread(lab.cluster, origin.port, 3, settings)

    def has_failed() -> bool:
        return all(node.metric("treering_origin_unhealthy_addresses") == 1 for node in nodes)

    await asyncio.to_thread(wait_until, "one server has failed its checks", has_failed)
    # A write takes no hop, so every node meets the timeout itself.
    timed_out = await asyncio.gather(*(ask(node, "/held", method="POST") for node in nodes))
    assert set(timed_out) == {504}
    await read_all(nodes, (f"/page/{number}" for number in range(300)))
    moved = origin.seen["sick"]
    what = "of 300 misses after a timeout, those sent to the server that fails its check"
    verdicts.check(what, moved, "none", moved == 0)


CASES: tuple[Case, ...] = (
    polls,
    leavers,
    private_poll,
    mute_origin,
    sick_server,
)
