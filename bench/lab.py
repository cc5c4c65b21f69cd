"""Servers for measurements: on free loopback ports, in a scratch folder, stopped on exit."""

from __future__ import annotations

import http.client
import json
import os
import re
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, Self

REPOSITORY = Path(__file__).resolve().parent.parent


def program(name: str) -> str:
    """The path of an outside program, or an exit that says what to install."""
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    return path or sys.exit(f"this measurement needs {name}; on Debian, apt-get install {name}")


def release_binary() -> str:
    """Builds treering, unless TREERING_BINARY names a build to use."""
    if given := os.environ.get("TREERING_BINARY"):
        return given
    subprocess.run(["cargo", "build", "--release", "--locked"], cwd=REPOSITORY, check=True)
    target = REPOSITORY / os.environ.get("CARGO_TARGET_DIR", "target")
    return str(target / "release" / "treering")


def fetch(port: int, target: str, method: str = "GET") -> tuple[http.client.HTTPResponse, bytes]:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    try:
        connection.request(method, target)
        response = connection.getresponse()
        return response, response.read()
    finally:
        connection.close()


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        try:
            if condition():
                return
        except OSError:
            pass
        time.sleep(0.05)
    sys.exit(f"gave up waiting until {what}")


@dataclass
class Server:
    port: int
    process: subprocess.Popen[bytes]


@dataclass
class Node(Server):
    admin: int

    def api(self, route: str) -> Any:
        return json.loads(fetch(self.admin, route)[1])

    def metric(self, series: str) -> float:
        """The sum of the series that begin with this text."""
        lines = fetch(self.admin, "/metrics")[1].decode().splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(series))

    def load(self, counter: str) -> list[int]:
        """One counter of `/v1/load`, for each member."""
        report = self.api("/v1/load")
        if report["unreachable"]:
            sys.exit(f"unreachable members: {report['unreachable']}")
        return [node[counter] for node in report["nodes"]]


class Lab(ExitStack):
    def __init__(self) -> None:
        super().__init__()
        self.binary = release_binary()
        # A command that the nodes of a cluster run under, such as a profiler.
        self.wrapper: list[str] = []
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="treering-")))
        # nginx's workers run as another user.
        self.folder.chmod(0o755)
        self._launches: dict[int, tuple[Sequence[str], int | None, dict[str, str]]] = {}
        self._ports = iter(range(20000 + secrets.randbelow(8000), 32768))

    def __enter__(self) -> Self:
        return self

    def free_port(self) -> int:
        """Below the ephemeral range, so that no outgoing connection takes it meanwhile."""
        for port in self._ports:
            with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
                try:
                    tcp.bind(("127.0.0.1", port))
                    udp.bind(("127.0.0.1", port))
                except OSError:
                    continue
            return port
        sys.exit("no free port")

    def spawn(
        self, command: Sequence[str], core: int | None = None, **environment: str
    ) -> subprocess.Popen[bytes]:
        pin = [] if core is None else ["taskset", "--cpu-list", str(core)]
        process = subprocess.Popen([*pin, *command], env={**os.environ, **environment})
        self._launches[process.pid] = (command, core, environment)
        self.callback(process.wait)
        # nginx must pass the signal on to its workers; a node need not drain.
        self.callback(process.kill if self.binary in command else process.terminate)
        return process

    def start_again(self, node: Node, *more: str) -> None:
        """Starts a node that has ended, with `more` flags than before. Returns once it is ready."""
        node.process.wait()
        command, core, environment = self._launches[node.process.pid]
        node.process = self.spawn([*command, *more], core, **environment)
        wait_until("the node is ready", lambda: fetch(node.admin, "/readyz")[0].status == 200)

    def nginx(
        self, server: str, http: str = "", core: int | None = None, workers: int = 1
    ) -> Server:
        """With `server` and `http` as the bodies of those blocks."""
        port = self.free_port()
        home = self.folder / f"nginx-{port}"
        home.mkdir()
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        listen = f"127.0.0.1:{port} backlog=4096 {'reuseport' * (workers > 1)}"
        (home / "nginx.conf").write_text(f"""
            daemon off; worker_processes {workers}; pid nginx.pid; error_log stderr error;
            events {{ worker_connections 4096; }}
            http {{
                access_log off; sendfile on; keepalive_requests 100000000;
                {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
                {http}
                server {{ listen {listen}; {server} }}
            }}""")
        command = [program("nginx"), "-p", str(home), "-c", "nginx.conf", "-e", "stderr"]
        process = self.spawn(command, core)
        wait_until("nginx listens", lambda: listens(port))
        return Server(port, process)

    def origin(self, files: dict[str, bytes]) -> Server:
        """nginx, serving `files` by name with a lifetime of an hour."""
        root = Path(tempfile.mkdtemp(dir=self.folder))
        root.chmod(0o755)
        for name, content in files.items():
            (root / name).write_bytes(content)
        return self.nginx(f"root {root}; expires 1h;")

    def alone(self, origin_port: int, settings: Sequence[str] = ()) -> Node:
        """One process with no cluster port, once it is ready."""
        port, admin = self.free_port(), self.free_port()
        command = [self.binary, "serve", "--origin", f"http://127.0.0.1:{origin_port}"]
        command += ["--listen", f"127.0.0.1:{port}", "--admin", f"127.0.0.1:{admin}"]
        command += [word for setting in settings for word in ("--set", setting)]
        process = self.spawn(command, TREERING_LOG="warn")
        wait_until("the node is ready", lambda: fetch(admin, "/readyz")[0].status == 200)
        return Node(port, process, admin)

    def cluster(
        self,
        origin: Server | int | None,
        size: int,
        settings: Sequence[str] = (),
        core: int | None = None,
        own: Sequence[Sequence[str]] = (),
        file: str = "",
    ) -> list[Node]:
        """`size` processes, once their views agree. `origin` may be just a port, or left to the
        file. `own` has further settings for each, and `file` is the text of a settings file."""
        origin_port = origin.port if isinstance(origin, Server) else origin
        (config := self.folder / "treering.toml").write_text(file)
        nodes, peers = [], [self.free_port() for _ in range(size)]
        secret = secrets.token_hex(16)
        for index, peer in enumerate(peers):
            port, admin = self.free_port(), self.free_port()
            command = [*self.wrapper, self.binary, "serve"]
            command += ["--origin", f"http://127.0.0.1:{origin_port}"] if origin_port else []
            command += ["--name", f"n{index}", "--listen", f"127.0.0.1:{port}"]
            command += ["--admin", f"127.0.0.1:{admin}", "--cluster-listen", f"127.0.0.1:{peer}"]
            command += ["--config", str(config)] if file else []
            command += ["--join", f"127.0.0.1:{peers[0]}"] if index else []
            mine = [*settings, *(own[index] if own else ())]
            command += [word for setting in mine for word in ("--set", setting)]
            process = self.spawn(command, core, TREERING_CLUSTER_SECRET=secret, TREERING_LOG="warn")
            nodes.append(Node(port, process, admin))
            if index == 0:
                wait_until("the first node is up", lambda: nodes[0].api("/v1/cluster"))

        def agree() -> bool:
            views = [node.api("/v1/cluster") for node in nodes * 2]
            return {(len(view["members"]), view["fingerprint"]) for view in views} == {
                (size, views[0]["fingerprint"])
            }

        wait_until("the views agree", agree)
        return nodes


def flood(
    server: Server, targets: Iterable[str], connections: int = 16, method: str = "GET"
) -> None:
    """Asks for each target once, pipelined, and exits unless every answer is a 200."""
    waiting, turn = iter(targets), threading.Lock()

    def ask(_: int) -> bool:
        with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
            answers = connection.makefile("rb")
            while True:
                with turn:
                    batch = list(islice(waiting, 64))
                if not batch:
                    return True
                heads = (
                    f"{method} {target} HTTP/1.1\r\nHost: localhost\r\n\r\n" for target in batch
                )
                connection.sendall("".join(heads).encode())
                for _target in batch:
                    head = b"".join(iter(lambda: answers.readline().rstrip(b"\r\n"), b""))
                    length = re.search(rb"content-length: (\d+)", head)
                    if not head.startswith(b"HTTP/1.1 200") or not length:
                        return False
                    answers.read(int(length[1]))

    with ThreadPoolExecutor(connections) as clients:
        if not all(clients.map(ask, range(connections))):
            sys.exit("a request failed")


class Verdicts:
    """Prints each target with what was measured, and exits non-zero if any was missed."""

    def __init__(self) -> None:
        self.missed = False

    def check(self, what: str, measured: object, target: str, met: bool) -> None:
        print(f"{'ok    ' if met else 'MISSED'} {what}: {measured} (target: {target})")
        self.missed |= not met

    def exit(self) -> None:
        sys.exit(int(self.missed))
