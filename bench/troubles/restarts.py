"""Four nodes with disks, which get new rules, or are all killed."""

from __future__ import annotations

import asyncio
import random
import tempfile

from lab import Lab, Node, Verdicts, fetch, wait_until

from .scripted import read_all, seconds
from .stage import Case, Origin

PAGES = [f"/bytes/20000/{page}" for page in range(1500)]
FEW = len(PAGES) // 50
RULE = "[[rule]]\nname = '{}'\npath = '/bytes/*'\nlifetime = '1h'\n"
BYPASS = "[[rule]]\npath = '/admin/*'\nbypass = true\n"


async def filled(lab: Lab, origin: Origin) -> tuple[list[Node], list[str]]:
    """The nodes, with every page on disk, and the flags with which each can find the others."""
    disks = [[f"disk.path={tempfile.mkdtemp(dir=lab.folder)}"] for _ in range(4)]
    nodes = lab.cluster(origin.port, 4, own=disks, file=RULE.format("first"))
    await read_all(nodes, PAGES)
    on_disk = 'treering_store_objects{tier="disk"}'
    wait_until("all is written", lambda: sum(it.metric(on_disk) for it in nodes) >= len(PAGES))
    members = nodes[0].api("/v1/cluster")["members"]
    return nodes, [f"--join={member['address']}" for member in members]


def settle(nodes: list[Node]) -> None:
    def states(node: Node) -> list[str]:
        return [member["state"] for member in node.api("/v1/cluster")["members"]]

    wait_until("all are live", lambda: all(states(it) == ["live"] * len(nodes) for it in nodes))


async def new_rules(lab: Lab, origin: Origin, verdicts: Verdicts) -> None:
    changes = {"added": BYPASS + RULE.format("first"), "renamed": RULE.format("second")}
    for change, rules in changes.items():
        for way in ("reload", "rolling restart"):
            nodes, joins = await filled(lab, origin)
            before = origin.seen["bytes"]
            (lab.folder / "treering.toml").write_text(rules)
            for node in nodes:
                if way == "reload":
                    assert fetch(node.admin, "/v1/reload", "POST")[0].status == 200
                else:
                    node.process.terminate()
                    lab.start_again(node, *joins)
                    settle(nodes)
                await read_all(nodes, PAGES)
            # Now only the disks have the pages.
            for node in nodes:
                node.process.kill()
            for node in nodes:
                lab.start_again(node, *joins)
            settle(nodes)
            await read_all(nodes, PAGES)
            again = origin.seen["bytes"] - before
            what = f"of 1,500 URLs, fetched again after a rule is {change} by {way}"
            verdicts.check(what, again, "2%", again <= FEW)
            for node in nodes:
                node.process.kill()


async def power_cut(lab: Lab, origin: Origin, verdicts: Verdicts) -> None:
    """Until the last node is back, any page may have been purged there, and is fetched once."""
    nodes, joins = await filled(lab, origin)
    for node in nodes:
        node.process.kill()
    early, before = PAGES[:1000], origin.seen["bytes"]
    running: list[Node] = []

    async def visit() -> None:
        while len(running) < len(nodes):
            await seconds(random.choice(running), random.choice(early))
            await asyncio.sleep(0.005)

    async with asyncio.TaskGroup() as visitors:
        for node in nodes:
            await asyncio.sleep(3 if running else 0)
            await asyncio.to_thread(lab.start_again, node, *joins)
            running.append(node)
            for _ in range(4):
                visitors.create_task(visit())
    fetches, before = origin.seen["bytes"] - before, origin.seen["bytes"]
    twice = fetches - sum(origin.seen[page] > 1 for page in early)
    what = f"of {fetches} fetches while killed nodes start 3 s apart, those that repeat another"
    verdicts.check(what, twice, "2%", twice <= fetches // 50)
    await read_all(nodes, reversed(PAGES))
    again = origin.seen["bytes"] - before
    verdicts.check("of 1,500 URLs, fetched once the last is ready", again, "2%", again <= FEW)


CASES: tuple[Case, ...] = (
    new_rules,
    power_cut,
)
