#!/usr/bin/env python3
"""The instructions and allocations that one request costs, counted by valgrind.

Unlike times, these are the same on a busy machine. `--save` and `--against` compare two builds.
"""

from __future__ import annotations

import argparse
import json
import re
import subprocess
import sys
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from http.client import HTTPConnection
from pathlib import Path

from lab import Lab, Node, Verdicts, program

WARM_UP, COUNTED = 300, 2000
FIELDS = {"Host": "example.com", "User-Agent": "costs", "Accept": "*/*"}
# What Rust's allocator calls. Calls among mimalloc's own functions are not allocations.
ALLOCATES = re.compile(r"mi_(malloc|zalloc|realloc)")
IN_MIMALLOC = re.compile(r"_?mi_")


@dataclass
class Case:
    name: str
    target: Callable[[int], str]
    # In the `Cache-Status` of every counted response, or else the case measures something else.
    status: str
    # Each node's own settings. The client asks the last.
    nodes: tuple[tuple[str, ...], ...] = ((),)
    file: str = ""


def redirects(condition: str) -> str:
    """A thousand rules, none of which matches."""
    return "".join(f"[[rule]]\n{condition.format(n)}\nredirect = '/new'\n" for n in range(1000))


CASES = [
    Case("hit", lambda _: "/page", r'^"n0"; hit'),
    Case("hit, 1,000 redirects", lambda _: "/page", "hit", file=redirects("path = '/page{}'")),
    Case(
        "hit, 1,000 redirects by pattern",
        lambda _: "/page",
        "hit",
        file=redirects(r"path_regex = '^/page/{}/(\d+)$'"),
    ),
    Case("pass-through", lambda _: "/private", r"detail=private$"),
    Case("stored miss", lambda number: f"/page?{number}", r"fwd-status=200; ttl=\d+; stored$"),
    Case(
        "peer hop",
        lambda _: "/page",
        r'^"n0"; hit; ttl=\d+, "n1"; fwd=uri-miss; ttl=\d+$',
        ((), ("node.role=edge",)),
    ),
]


@dataclass
class Cost:
    instructions: float
    allocations: float


def ask(connection: HTTPConnection, case: Case, numbers: Iterable[int]) -> list[str]:
    """One request at a time, so that each takes the same turns of the event loop."""
    statuses = []
    for number in numbers:
        connection.request("GET", case.target(number), headers=FIELDS)
        response = connection.getresponse()
        response.read()
        statuses.append(response.headers["Cache-Status"])
    return statuses


def control(nodes: list[Node], action: str) -> None:
    for node in nodes:
        command = [program("callgrind_control"), action, str(node.process.pid)]
        subprocess.run(command, check=True, capture_output=True)


def read_profile(profile: Path) -> Cost:
    cost, caller, callee = Cost(0, 0), "", ""
    for line in profile.read_text().splitlines():
        field, _, value = line.partition("=")
        if field == "fn":
            caller = value
        elif field == "cfn":
            callee = value
        elif field == "calls" and ALLOCATES.match(callee) and not IN_MIMALLOC.match(caller):
            cost.allocations += int(value.split()[0])
        elif line.startswith("totals:"):
            cost.instructions = int(line.split()[1])
    return cost


def measure(case: Case, keep: Path | None) -> Cost:
    with Lab() as lab:
        (lab.folder / "page").write_bytes(b"x" * 1024)
        origin = lab.nginx(f"""
            root {lab.folder};
            location = /page {{ expires 1h; }}
            location = /private {{ try_files /page =404; add_header Cache-Control private; }}""")
        lab.wrapper = [program("valgrind"), "--quiet", "--tool=callgrind", "--compress-strings=no"]
        lab.wrapper += [f"--callgrind-out-file={lab.folder}/profile.%p"]
        # No URL turns hot, and a node that valgrind slows does not pass for a frozen one.
        settings = ["workers=1", "routing.threshold=1000000", "cluster.peer_timeout=60s"]
        nodes = lab.cluster(origin, len(case.nodes), settings, own=case.nodes, file=case.file)
        connection = HTTPConnection("127.0.0.1", nodes[-1].port, timeout=60)
        ask(connection, case, range(WARM_UP))
        control(nodes, "--zero")
        statuses = ask(connection, case, range(WARM_UP, WARM_UP + COUNTED))
        control(nodes, "--dump")
        if other := next((it for it in statuses if not re.search(case.status, it)), None):
            sys.exit(f"{case.name}: a response had Cache-Status: {other}")
        profiles = [lab.folder / f"profile.{node.process.pid}.1" for node in nodes]
        for index, profile in enumerate(profiles if keep else []):
            Path(keep or "", f"{case.name}.{index}").write_bytes(profile.read_bytes())
        costs = [read_profile(profile) for profile in profiles]
    instructions = sum(cost.instructions for cost in costs) / COUNTED
    allocations = sum(cost.allocations for cost in costs) / COUNTED
    if not instructions or not allocations:
        sys.exit("nothing was counted: the binary must keep its symbols")
    return Cost(round(instructions), round(allocations, 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--save", type=Path, help="write the costs to this file")
    parser.add_argument("--against", type=Path, help="fail if one is over 2%% above this file's")
    parser.add_argument("--profiles", type=Path, help="keep callgrind's files in this folder")
    args = parser.parse_args()
    before = json.loads(args.against.read_text()) if args.against else {}
    verdicts, costs = Verdicts(), {}
    for case in CASES:
        costs[case.name] = asdict(measure(case, args.profiles))
        for unit, count in costs[case.name].items():
            if old := before.get(case.name, {}).get(unit):
                measured = f"{count:,}, {count / old:.3f} times {old:,}"
                verdicts.check(f"{case.name}, {unit}", measured, "1.02", count <= old * 1.02)
            else:
                print(f"{case.name}, {unit}: {count:,}", flush=True)
    if args.save:
        args.save.write_text(json.dumps(costs, indent=2))
    verdicts.exit()


if __name__ == "__main__":
    main()
