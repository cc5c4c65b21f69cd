#!/usr/bin/env python3
"""Upgrades a node under wrk, with an event stream open. Counts failures and repeated fetches.

The node is alone, alone with a disk, and then one of three. In the cluster wrk loads it and a peer.
"""

import http.client
import os
import re
import signal
import subprocess
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from lab import Lab, Node, Verdicts, fetch, flood, program, wait_until

URLS = 5000
EVENTS_A_SECOND = 10
SCRIPT = f"""
    wrk.headers["Host"] = "localhost"
    request = function() return wrk.format("GET", "/" .. math.random(0, {URLS - 1})) end
"""


class Events(ThreadingHTTPServer):
    """Sends events until `done` is set, and then a last one."""

    def __init__(self) -> None:
        done = self.done = threading.Event()

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Type: text/event-stream\r\n\r\n")
                while not done.wait(1 / EVENTS_A_SECOND):
                    self.wfile.write(b"data: more\n\n")
                self.wfile.write(b"data: last\n\n")

        super().__init__(("127.0.0.1", 0), Handler)
        threading.Thread(target=self.serve_forever, daemon=True).start()


def is_stream_whole(port: int) -> bool:
    try:
        return fetch(port, "/events")[1].endswith(b"data: more\n\ndata: last\n\n")
    except (OSError, http.client.HTTPException):
        return False


def upgrade(lab: Lab, node: Node) -> None:
    """Returns once the new process has been started. It is killed with the lab."""

    def children() -> list[str]:
        return subprocess.run(
            [program("pgrep"), "-P", str(node.process.pid)], capture_output=True, text=True
        ).stdout.split()

    def kill(process: int) -> None:
        with suppress(ProcessLookupError):
            os.kill(process, signal.SIGKILL)

    node.process.send_signal(signal.SIGUSR2)
    wait_until("the new process runs", children)
    lab.callback(kill, int(children()[0]))


def measure(
    verdicts: Verdicts, what: str, lab: Lab, nodes: Sequence[Node], events: Events, log: Path
) -> None:
    targets = [f"/{number}" for number in range(URLS)]
    flood(nodes[0], targets)
    fetched = len(log.read_text().splitlines())
    (script := lab.folder / "urls.lua").write_text(SCRIPT)
    command = [program("wrk"), "-t1", "-c64", "-d300s", "--timeout=10s", "-s", str(script)]
    loads = [
        subprocess.Popen(
            [*command, f"http://127.0.0.1:{node.port}/"], stdout=subprocess.PIPE, text=True
        )
        for node in nodes[:2]
    ]
    for load in loads:
        lab.callback(load.kill)
    with ThreadPoolExecutor() as pool:
        stream = pool.submit(is_stream_whole, nodes[0].port)
        try:
            time.sleep(2)
            started = nodes[0].metric("process_start_time_seconds")
            upgrade(lab, nodes[0])
            wait_until(
                "the new process serves",
                lambda: nodes[0].metric("process_start_time_seconds") != started,
            )
            time.sleep(5)
        finally:
            events.done.set()
    verdicts.check(f"{what}: the event stream is whole", stream.result(), "True", stream.result())
    status = nodes[0].process.wait(60)
    verdicts.check(f"{what}: the old process's status", status, "0", status == 0)
    time.sleep(1)
    for load in loads:
        lasted = load.poll() is None
        load.send_signal(signal.SIGINT)
        report = load.communicate()[0]
        made = sum(map(int, re.findall(r"(\d+) requests in", report)))
        errors = " ".join(re.findall(r"(?:Socket errors|Non-2xx or 3xx responses):(.*)", report))
        failed = sum(map(int, re.findall(r"\d+", errors)))
        slowest = re.findall(r"Latency +\S+ +\S+ +(\S+)", report)[0]
        met = lasted and made > 0 and failed == 0
        verdicts.check(f"{what}: failed of {made} requests (slowest {slowest})", failed, "0", met)
    flood(nodes[0], targets)
    again = (len(log.read_text().splitlines()) - fetched) / URLS
    verdicts.check(f"{what}: URLs fetched again", f"{again:.2%}", "at most 2%", again <= 0.02)


def main() -> None:
    verdicts = Verdicts()
    for what in ("alone", "with a disk", "in a cluster"):
        with Lab() as lab, Events() as events:
            lab.callback(events.shutdown)
            log = lab.folder / "origin.log"
            origin = lab.nginx(f"""
                location / {{ access_log {log}; expires 1h; return 200 "{"x" * 2000}"; }}
                location /events {{
                    proxy_pass http://127.0.0.1:{events.server_port}; proxy_buffering off;
                }}""")
            if what == "in a cluster":
                nodes = lab.cluster(origin, 3)
            else:
                disk = [f"disk.path={lab.folder / 'disk'}", "disk.limit=1GiB"]
                nodes = [lab.alone(origin.port, disk if what == "with a disk" else [])]
            measure(verdicts, what, lab, nodes, events, log)
    verdicts.exit()


if __name__ == "__main__":
    main()
