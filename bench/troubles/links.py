"""Nodes whose network is half broken, by the kernel's own shaping and filtering."""

from __future__ import annotations

import asyncio
import os
import subprocess
from collections.abc import Awaitable, Callable

from lab import Lab, Node, Verdicts, program

from .namespaces import isolated
from .scripted import seconds
from .stage import Case, Origin


def run(name: str, *lines: str) -> None:
    for line in lines:
        subprocess.run([program(name), *line.split()], check=True)


async def steadily(rate: int, length: int, ask: Callable[[int], Awaitable[float]]) -> list[float]:
    """Begins `rate` requests a second for `length` seconds, however long each takes."""

    async def in_turn(number: int) -> float:
        await asyncio.sleep(number / rate)
        return await ask(number)

    return await asyncio.gather(*map(in_turn, range(rate * length)))


def ejections(nodes: list[Node]) -> list[str]:
    views = (node.api("/v1/cluster") for node in nodes)
    return [f"{it['name']} {it['reason']}" for view in views for it in view["ejected"]]


@isolated
async def slow_link(lab: Lab, origin: Origin, verdicts: Verdicts) -> None:
    run("ip", "link set lo mtu 1500")
    tagged = lab.origin({"file": os.urandom(100_000)})
    for kind, port, path in (("", tagged.port, "/file"), (" no", origin.port, "/bytes/100000")):
        nodes = lab.cluster(port, 4)
        slow = nodes[0].api("/v1/cluster")["members"][3]["address"].split(":")[1]
        run(
            "tc",
            "qdisc add dev lo root handle 1: htb",
            "class add dev lo parent 1: classid 1:1 htb rate 2mbit",
            "qdisc add dev lo parent 1:1 bfifo limit 100000",
            f"filter add dev lo parent 1: protocol ip u32 match ip sport {slow} 0xffff flowid 1:1",
        )

        async def read(number: int, nodes: list[Node] = nodes, path: str = path) -> float:
            return await seconds(nodes[number % 3], f"{path}?{number % 1000}")

        # Long enough for the first ejection to end.
        reading = asyncio.create_task(steadily(60, 45, read))
        await asyncio.sleep(15)
        shown, waits = await asyncio.to_thread(ejections, nodes), await reading
        share = sum(wait > 5 for wait in waits) / len(waits)
        what = f"requests over 5 s, one node of four sending 2 Mbit/s, with{kind} ETags"
        verdicts.check(what, f"{share:.1%}, at worst {max(waits):.1f} s", "1%", share <= 0.01)
        verdicts.check("ejected", shown, "n3, by the others", shown == ["n3 slow-link"] * 3)
        run("tc", "qdisc del dev lo root")
        for node in nodes:
            node.process.kill()


@isolated
async def cut_off(lab: Lab, origin: Origin, verdicts: Verdicts) -> None:
    for fate in ("reject with tcp reset", "drop"):
        other = lab.free_port()
        server = lab.nginx(f"listen 127.0.0.1:{other}; expires 1h; return 200 page;")
        nodes = lab.cluster(server, 4, own=[[], [], [], [f"origin_addresses=127.0.0.1:{other}"]])

        async def read(number: int, nodes: list[Node] = nodes) -> float:
            return await seconds(nodes[number % 4], f"/{os.urandom(8).hex()}")

        # So that the fault also meets connections that are open.
        await steadily(60, 2, read)
        run(
            "nft",
            "add table ip t",
            "add chain ip t c { type filter hook input priority 0 ; }",
            f"add rule ip t c tcp dport {other} {fate}",
        )
        waits = await steadily(60, 20, read)
        late = max(waits[len(waits) // 2 :])
        what = f"slowest request when one node's packets to the origin meet `{fate}`"
        measured = f"{max(waits):.2f} s, then {late:.2f} s; none failed"
        verdicts.check(what, measured, "no timeout once it is known", late < 5)
        write = await seconds(nodes[3], "/form", "Content-Length: 1\r\n\r\nx", "POST")
        verdicts.check("a write at that node", f"{write:.3f} s", "no timeout", write < 5)
        shown = ejections(nodes)
        verdicts.check("ejected", shown, "n3, by all", shown == ["n3 origin-unreachable"] * 4)
        run("nft", "delete table ip t")
        for node in nodes:
            node.process.kill()


CASES: tuple[Case, ...] = (slow_link, cut_off)
