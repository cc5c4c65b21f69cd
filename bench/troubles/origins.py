"""Origins that are slow, or fail."""

from __future__ import annotations

import asyncio
import time

from lab import Lab, Verdicts

from .stage import Case, Origin, ask, send, status_of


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


CASES: tuple[Case, ...] = (
    polls,
    leavers,
)
