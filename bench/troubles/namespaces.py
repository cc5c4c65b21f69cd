"""Runs a case with a network and mounts of its own, which takes root."""

from __future__ import annotations

import functools
import os
import subprocess
import sys

from lab import Lab, Verdicts, program

from .stage import Case, Origin

INSIDE = "BAD_DAY_IN_NAMESPACES"


def isolated(case: Case) -> Case:
    @functools.wraps(case)
    async def run(lab: Lab, origin: Origin, verdicts: Verdicts) -> None:
        if INSIDE in os.environ:
            return await case(lab, origin, verdicts)
        loopback_up = ["sh", "-c", '"$0" link set lo up && exec "$@"', program("ip")]
        again = [sys.executable, sys.argv[0], case.__name__]
        environment = {**os.environ, INSIDE: "1", "TREERING_BINARY": lab.binary}
        command = ["unshare", "--net", "--mount", *loopback_up, *again]
        verdicts.missed |= subprocess.run(command, env=environment, check=False).returncode != 0

    return run
