"""Runs the suite in the folder given, and compares each result with exceptions.txt."""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from lab import Lab, Server, Verdicts, listens, program, wait_until

HERE = Path(__file__).resolve().parent
TOTALS = {"required": 157, "optimal": 86}
# Many tests give the cache two seconds, which a stalled machine can miss. A fault stays.
REPEATS = 2


@dataclass
class Result:
    id: str
    kind: str
    depends_on: list[str]
    failure: str | None


def exceptions() -> set[str]:
    lines = (HERE / "exceptions.txt").read_text().splitlines()
    return {line.split()[0] for line in lines if line and not line.startswith("#")}


def run(suite: list[str], port: int, ids: Iterable[str] = ()) -> dict[str, Result]:
    output = subprocess.check_output([*suite, "run", str(port), *ids], timeout=300)
    return {fields["id"]: Result(**fields) for fields in json.loads(output)}


def differences(results: dict[str, Result]) -> list[str]:
    return sorted({name for name, result in results.items() if result.failure} ^ exceptions())


def passes(name: str, results: dict[str, Result]) -> bool:
    """As the suite scores it: a test counts only if those that it depends on do."""
    result = results.get(name)
    if result is None or result.failure:
        return False
    return all(passes(other, results) for other in result.depends_on)


def judge(suite: list[str], port: int, setup: str, verdicts: Verdicts) -> None:
    results = run(suite, port)
    for _ in range(REPEATS):
        if doubtful := differences(results):
            print(f"{setup}: repeating {' '.join(doubtful)}")
            results |= run(suite, port, doubtful)

    different = differences(results)
    for name in different:
        result = results.get(name)
        cause = f"{result.kind}, {result.failure or 'passes'}" if result else "no such test"
        print(f"{setup}: {name}: {cause}")
    verdicts.check(f"{setup}, results unlike exceptions.txt", len(different), "0", not different)
    for kind, total in TOTALS.items():
        ran = [name for name, result in results.items() if result.kind == kind]
        score = f"{len(ran)}, of which {sum(passes(name, results) for name in ran)} pass"
        verdicts.check(f"{setup}, {kind} tests run", score, f"{total} run", len(ran) == total)


def main() -> None:
    suite = [program("node"), str(HERE / "suite.mjs"), str(Path(sys.argv[1]).resolve())]
    verdicts = Verdicts()
    with Lab() as lab:
        port = lab.free_port()
        origin = Server(port, lab.spawn([*suite, "serve", str(port)]))
        wait_until("the suite's server listens", lambda: listens(port))
        for setup, size in (("one node", 1), ("one node of three", 3)):
            nodes = lab.cluster(origin, size, ["cache.set_cookie=store"])
            judge(suite, nodes[0].port, setup, verdicts)
    verdicts.exit()


if __name__ == "__main__":
    main()
