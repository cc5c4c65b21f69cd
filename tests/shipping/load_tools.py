"""The load tests of docs/monitoring.md, word for word but for the port, against the demo."""

from __future__ import annotations

import re
import shlex
import subprocess
from collections.abc import Callable

from common import demo, require
from lab import REPOSITORY, Lab

DOCUMENTED_ADDRESS = "http://127.0.0.1:8080/"


def has(pattern: str, report: str) -> bool:
    return re.search(pattern, report) is not None


# All four exit 0 whatever the answers were, so their reports are read.
IS_CLEAN: dict[str, Callable[[str], bool]] = {
    "wrk": lambda report: (
        has(r"\b[1-9]\d* requests in", report) and not has("Socket errors|Non-2xx", report)
    ),
    "h2load": lambda report: has(
        r"requests: (\d+) total, .* \1 succeeded, 0 failed.*\nstatus codes: \1 2xx", report
    ),
    "hey": lambda report: (
        re.findall(r"\[(\d+)\]\s+\d+ responses", report) == ["200"]
        and not has("Error distribution", report)
    ),
    # It takes a connection that closes without an answer for an empty document.
    "ab": lambda report: (
        has(r"Failed requests: +0\n", report) and not has("Non-2xx|Document Length: +0 ", report)
    ),
}


def documented_commands() -> list[str]:
    manual = (REPOSITORY / "docs/monitoring.md").read_text()
    section = manual.split("\n## Load tests\n")[1].split("\n## ")[0]
    return [line for line in section.splitlines() if DOCUMENTED_ADDRESS in line]


def main() -> None:
    commands = documented_commands()
    tools = {command.split()[0] for command in commands}
    require(tools == set(IS_CLEAN), f"the manual gives commands for {', '.join(IS_CLEAN)}")
    with Lab() as lab, demo(lab.binary, lab.folder) as port:
        for command in commands:
            local = command.replace(DOCUMENTED_ADDRESS, f"http://127.0.0.1:{port}/")
            words = shlex.split(local, comments=True)
            run = subprocess.run(words, capture_output=True, text=True, timeout=120)
            clean = run.returncode == 0 and IS_CLEAN[words[0]](run.stdout)
            require(clean, command if clean else f"{command}\n{run.stdout}{run.stderr}")


if __name__ == "__main__":
    main()
