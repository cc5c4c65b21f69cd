#!/usr/bin/env python3
"""Reloads three nodes 100 times each while wrk loads one of them, and counts failed requests.

Each reload changes the rules, so that peers disagree for a moment, and every other one replaces
the origin's connections too.
"""

import os
import re
import signal
import subprocess
import time

from lab import Lab, Verdicts, fetch, program

RELOADS = 100


def settings(number: int) -> str:
    return f"""
        timeouts.first_byte = "{60 + number // 2}s"
        [[rule]]
        set_response_headers = "X-Reload: {number}"
        [[rule]]
        path = "/brief"
        lifetime = "20ms"
        [[rule]]
        path = "/passed"
        bypass = true
    """


def main() -> None:
    verdicts = Verdicts()
    with Lab() as lab:
        file = lab.folder / "treering.toml"
        file.write_text(settings(0))
        os.environ["TREERING_CONFIG"] = str(file)
        paths = ("kept", "brief", "passed")
        nodes = lab.cluster(lab.origin(dict.fromkeys(paths, bytes(4096))), 3)
        command = [program("wrk"), "-t1", "-c8", "-d120s", "--timeout=10s"]
        loads = {
            path: lab.enter_context(
                subprocess.Popen(
                    [*command, f"http://127.0.0.1:{nodes[0].port}/{path}"],
                    stdout=subprocess.PIPE,
                    text=True,
                )
            )
            for path in paths
        }
        applied = 0
        for number in range(1, RELOADS + 1):
            time.sleep(0.05)
            file.write_text(settings(number))
            for node in nodes:
                fetch(node.admin, "/v1/reload", "POST")
                applied += fetch(node.port, "/passed")[0].getheader("X-Reload") == str(number)
        expected = RELOADS * len(nodes)
        verdicts.check("reloads that took effect", applied, str(expected), applied == expected)
        for path, load in loads.items():
            lasted = load.poll() is None
            load.send_signal(signal.SIGINT)
            report = load.communicate()[0]
            made = sum(map(int, re.findall(r"(\d+) requests in", report)))
            errors = " ".join(
                re.findall(r"(?:Socket errors|Non-2xx or 3xx responses):(.*)", report)
            )
            failed = sum(map(int, re.findall(r"\d+", errors)))
            met = lasted and made > 0 and failed == 0
            verdicts.check(f"failed of {made} requests for /{path}", failed, "0", met)
    verdicts.exit()


if __name__ == "__main__":
    main()
