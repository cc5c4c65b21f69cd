"""Stand-ins for containers and machines: each a folder, some free loopback ports, and processes."""

from __future__ import annotations

import os
import re
import subprocess
import sys
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from lab import Lab

OWN_ADDRESSES = ("0.0.0.0", "127.0.0.1")


class Network:
    """Takes the place of DNS."""

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.hosts: dict[str, list[Host]] = {}

    def add(self, name: str, count: int = 1) -> list[Host]:
        root = self.lab.folder / name
        self.hosts[name] = [Host(self, root / str(index)) for index in range(count)]
        return self.hosts[name]


class Host:
    def __init__(self, network: Network, root: Path) -> None:
        self.network = network
        self.root = root
        # From a port that a file names, to the free one that stands in for it.
        self.ports: dict[int, int] = defaultdict(network.lab.free_port)

    def path(self, absolute: str) -> Path:
        return self.root / absolute.lstrip("/")

    def localize(self, text: str, separator: str = ",") -> str:
        """Maps addresses and /etc. A name of several hosts becomes a list of their addresses."""

        def addresses(found: re.Match[str]) -> str:
            name, port = found[1], int(found[2])
            hosts = [self] if name in OWN_ADDRESSES else self.network.hosts.get(name)
            if not hosts:
                sys.exit(f"{found[0]} names no host of this deployment")
            return separator.join(f"127.0.0.1:{host.ports[port]}" for host in hosts)

        return re.sub(r"([\w.-]+):(\d+)\b", addresses, text).replace("/etc/", f"{self.root}/etc/")

    def write(self, absolute: str, text: str) -> Path:
        path = self.path(absolute)
        path.parent.mkdir(parents=True, exist_ok=True)
        # Only TOML has lists of addresses.
        path.write_text(self.localize(text, separator='", "'))
        return path

    def start(
        self, command: Sequence[str], environment: Mapping[str, str], under: Sequence[str] = ()
    ) -> subprocess.Popen[bytes]:
        """Runs the build under test in place of an installed treering."""
        lab = self.network.lab
        if os.path.basename(command[0]) != "treering":
            sys.exit(f"{command[0]} is not treering")
        arguments = [self.localize(word) for word in command[1:]]
        variables = {name: self.localize(value) for name, value in environment.items()}
        return lab.spawn([*under, lab.binary, *arguments], None, TREERING_LOG="error", **variables)
