"""Nodes that die, pause or get new settings."""

from __future__ import annotations

import asyncio
import signal
import statistics
import subprocess
import time

from lab import Lab, Verdicts

from .stage import Case, Origin, ask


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


async def pause(lab: Lab, origin: Origin, verdicts: Verdicts) -> None:
    paused, *others = lab.cluster(origin.port, 3)
    for _ in range(10):
        await asyncio.sleep(2)
        before = paused.metric("treering_catch_ups_total")
        paused.process.send_signal(signal.SIGSTOP)
        await asyncio.sleep(2.6)
        states = {
            member["state"] for node in others for member in node.api("/v1/cluster")["members"]
        }
        paused.process.send_signal(signal.SIGCONT)
        # Whether a probe falls into the pause is a matter of chance.
        if "suspect" in states:
            break
    assert "suspect" in states
    # Twice the time that a suspect has to refute.
    await asyncio.sleep(10)
    catch_ups = int(paused.metric("treering_catch_ups_total") - before)
    verdicts.check("catch-ups of a member that was suspected", catch_ups, "1", catch_ups == 1)


CASES: tuple[Case, ...] = (
    sites,
    losses,
    pause,
)
