"""What the checks of this folder share. They run from .ci/checks/, with bench/ on the path."""

from __future__ import annotations

import http.client
import json
import re
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from lab import REPOSITORY, Lab, Node, fetch, program, wait_until


def require(condition: object, what: str) -> None:
    if not condition:
        sys.exit(f"FAILED: {what}")
    print(f"ok: {what}", flush=True)


class Prometheus:
    def __init__(self, lab: Lab, config: Path, port: int) -> None:
        self.port = port
        lab.spawn(
            [
                program("prometheus"),
                f"--config.file={config}",
                f"--web.listen-address=127.0.0.1:{port}",
                f"--storage.tsdb.path={lab.folder / f'prometheus-{port}'}",
                "--log.level=error",
            ]
        )
        wait_until("Prometheus is ready", lambda: fetch(port, "/-/ready")[0].status == 200)

    def api(self, route: str, **parameters: str) -> Any:
        answer = json.loads(fetch(self.port, f"/api/v1/{route}?{urlencode(parameters)}")[1])
        if answer["status"] != "success":
            sys.exit(f"Prometheus refused {parameters}: {answer['error']}")
        return answer["data"]

    def series(self, query: str) -> list[dict[str, str]]:
        """The labels of each result that is a number."""
        results = self.api("query", query=query)["result"]
        return [one["metric"] for one in results if one["value"][1] not in ("NaN", "+Inf", "-Inf")]

    def wait_for(self, query: str) -> None:
        wait_until(f"Prometheus finds {query}", lambda: self.series(query))


@contextmanager
def demo(binary: str, folder: Path) -> Iterator[int]:
    """Runs `treering demo` in `folder`, and yields the client port of its first node."""
    command = [binary, "demo", "--free-ports"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        watchdog = threading.Timer(300, process.kill)
        watchdog.start()
        try:
            assert process.stdout
            found = (re.search(r"clients +http://127\.0\.0\.1:(\d+)", s) for s in process.stdout)
            first = next(filter(None, found), None)
            yield int(first[1]) if first else sys.exit("the demo ended before it served")
        finally:
            process.terminate()
            process.wait()
            watchdog.cancel()
    require(process.returncode == 0, "the demo exits 0")


def spawn_quietly(lab: Lab, command: Sequence[str]) -> Path:
    """Starts a talkative server, and returns its log. The end of that is shown if a check fails."""
    path = lab.folder / f"{Path(command[0]).name}.log"
    with path.open("w") as log:
        process = subprocess.Popen(command, cwd=lab.folder, stdout=log, stderr=log)

    def stop(failure: type[BaseException] | None, *_: object) -> None:
        process.kill()
        process.wait()
        if failure:
            print(path.name, *path.read_text().splitlines()[-20:], sep="\n")

    lab.push(stop)
    return path


def example(name: str) -> str:
    return (REPOSITORY / "config" / name).read_text()


@dataclass
class Answer:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def is_hit(self) -> bool:
        return "; hit" in self.headers.get("Cache-Status", "")


def ask(
    port: int,
    target: str,
    headers: Mapping[str, str] | None = None,
    method: str = "GET",
    body: bytes | None = None,
) -> Answer:
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request(method, target, body, headers or {})
        response = connection.getresponse()
        return Answer(response.status, response.headers, response.read())


def received(nodes: Sequence[Node]) -> float:
    """The bytes of all bodies that the origin has sent to these nodes."""
    return sum(node.metric("treering_origin_received_bytes_total") for node in nodes)


def serve_folder(lab: Lab, name: str) -> tuple[Path, list[Node]]:
    """An empty folder that nginx serves, and three nodes before it with a file from config/."""
    (folder := lab.folder / "public").mkdir()
    server = f"root {folder}; log_not_found off; access_log {lab.folder / 'sent.log'} sent;"
    origin = lab.nginx(server, http="log_format sent '$status $uri';")
    return folder, lab.cluster(origin, 3, file=example(name))


def bodies_sent(lab: Lab, ending: str) -> int:
    """How often that nginx has sent a whole file whose name has this ending."""
    lines = (lab.folder / "sent.log").read_text().splitlines()
    return sum(line.startswith("200 ") and line.endswith(ending) for line in lines)
