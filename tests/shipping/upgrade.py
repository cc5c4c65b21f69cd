"""The two promises of a release: its nodes work with this build's, and its disks open whole."""

from __future__ import annotations

import filecmp
import http.client
import json
import os
import re
import secrets
import subprocess
import sys
import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from common import require
from lab import Lab, Node, fetch, wait_until

HOST = "site.example"
RULES = """
[[rule]]
name = "pages"
path = "/pages/*"
ignore_query = ["utm_*"]
default_lifetime = "1h"
"""
# Large enough to be stored in slices.
FILM, FILM_REPEATS = "/film", 1_200_000
# Not in normal form, so the two builds hash it differently.
ODD = "/pages/caf%c3%a9"
PAGES = [f"/pages/{n // 10}/{n % 10}" for n in range(60)] + [ODD, FILM]
ON_DISK = 'treering_store_objects{tier="disk"}'


class Origin(ThreadingHTTPServer):
    """Pages that change under a validator that does not, so only a fetch anew shows the change."""

    def __init__(self, tag_field: str) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.tag_field = tag_field
        self.versions: Counter[str] = Counter()
        self.fetched: list[str] = []

    def body(self, path: str) -> bytes:
        return f"{path} {self.versions[path]}\n".encode() * (FILM_REPEATS if path == FILM else 1)

    def take_fetched(self) -> list[str]:
        fetched, self.fetched = self.fetched, []
        return sorted(fetched)


class Handler(BaseHTTPRequestHandler):
    server: Origin

    def do_GET(self) -> None:
        self.server.fetched.append(self.path)
        status, body = 200, self.server.body(self.path)
        fields = {"ETag": '"1"', "Accept-Ranges": "bytes"}
        fields[self.server.tag_field] = f"tag-{self.path[-1]}"
        if self.path == FILM:
            fields["Cache-Control"] = "max-age=3600"
        if "If-None-Match" in self.headers:
            status, body = 304, b""
        elif wanted := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
            first, last = int(wanted[1]), min(int(wanted[2]), len(body) - 1)
            fields["Content-Range"] = f"bytes {first}-{last}/{len(body)}"
            status, body = 206, body[first : last + 1]
        self.answer(status, fields, body)

    def do_POST(self) -> None:
        self.answer(200, {}, b"")

    def answer(self, status: int, fields: dict[str, str], body: bytes) -> None:
        self.send_response(status)
        for name, value in {**fields, "Content-Length": str(len(body))}.items():
            self.send_header(name, value)
        self.end_headers()
        # A root keeps the first slice, and hangs up.
        with suppress(ConnectionError):
            self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        pass


def ask(
    port: int, method: str, target: str, body: str | None = None, more: Mapping[str, str] = {}
) -> tuple[int, bytes]:
    fields = {"Content-Type": "application/json"} if body else {"Host": HOST, **more}
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    try:
        connection.request(method, target, body, fields)
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


class Cluster:
    """Three members that keep their names, cluster ports and disks, whichever build runs them."""

    def __init__(self, lab: Lab, origin: Origin) -> None:
        self.lab, self.origin, self.secret = lab, origin, secrets.token_hex(16)
        self.peers = [f"127.0.0.1:{lab.free_port()}" for _ in range(3)]
        self.nodes: dict[int, Node] = {}
        self.log = lab.folder / "warnings"
        (lab.folder / "rules.toml").write_text(RULES)

    def start(self, binary: str, indices: Sequence[int]) -> None:
        for index in indices:
            port, admin, folder = self.lab.free_port(), self.lab.free_port(), self.lab.folder
            command = [binary, "serve", "--origin", f"http://127.0.0.1:{self.origin.server_port}"]
            command += ["--config", str(folder / "rules.toml"), "--name", f"n{index}"]
            command += ["--listen", f"127.0.0.1:{port}", "--admin", f"127.0.0.1:{admin}"]
            command += ["--cluster-listen", self.peers[index]]
            command += [word for peer in self.peers for word in ("--join", peer)]
            command += ["--set", f"disk.path={folder / f'disk-{index}'}"]
            command += ["--set", "purge.allow=127.0.0.1"]
            # A busy machine must not pass for a frozen peer.
            command += ["--set", "cluster.peer_timeout=20s"]
            variables = {"TREERING_CLUSTER_SECRET": self.secret, "TREERING_LOG": "warn"}
            with self.log.open("a") as log:
                process = subprocess.Popen(command, env=os.environ | variables, stderr=log)
            self.lab.callback(process.wait)
            self.lab.callback(process.kill)
            self.nodes[index] = Node(port, process, admin)
        wait_until("the members are ready and agree", self.agrees)

    def agrees(self) -> bool:
        nodes = self.nodes.values()
        views = [node.api("/v1/cluster") for node in nodes]
        wanted = (len(nodes), views[0]["fingerprint"])
        return all(fetch(node.admin, "/readyz")[0].status == 200 for node in nodes) and all(
            (len(view["members"]), view["fingerprint"]) == wanted for view in views
        )

    def stop(self, index: int) -> None:
        node = self.nodes.pop(index)
        faults = node.metric("treering_disk_errors_total") + node.metric("treering_mark_gaps_total")
        node.process.terminate()
        require(node.process.wait(60) == 0 and faults == 0, f"n{index} drains, and had no fault")

    def read_all(self, when: str, renewed: Sequence[str] = ()) -> None:
        """Every page at every member. The origin must be asked for `renewed` alone, once each."""
        wrong = self.wrong_pages()
        require(not wrong, f"{when}: every page is current {wrong or ''}")
        fetched = self.origin.take_fetched()
        excess = (Counter(fetched) - Counter(renewed)).total()
        require(fetched == sorted(renewed), f"{when}: {excess} copies are fetched again")

    def wrong_pages(self) -> list[str]:
        return [
            f"n{index}{page}"
            for index, node in self.nodes.items()
            for page in PAGES
            if ask(node.port, "GET", page if page == FILM else f"{page}?utm_source={index}")
            != (200, self.origin.body(page))
        ]

    def purge(self, index: int, what: dict[str, str], pages: Sequence[str]) -> list[str]:
        self.origin.versions.update(pages)
        status, body = ask(self.nodes[index].admin, "POST", "/v1/purge", json.dumps(what))
        if (status, json.loads(body).get("confirmed")) != (200, len(self.nodes)):
            sys.exit(f"FAILED: n{index} purges {what}: {status} {body!r}")
        return list(pages)

    def purge_as_plug_in(self, index: int, ending: str, by_pattern: bool) -> list[str]:
        """Changes and purges the pages whose path ends in this character."""
        pages = [page for page in PAGES if page.endswith(ending)]
        self.origin.versions.update(pages)
        fields = {"X-Url": f"{ending}$"} if by_pattern else {"xkey": f"tag-{ending}"}
        status, body = ask(self.nodes[index].port, "BAN", "/", more=fields)
        if status != 200 or json.loads(body)["confirmed"] != len(self.nodes):
            sys.exit(f"FAILED: n{index} purges {fields}: {status} {body!r}")
        return pages

    def require_current(self, when: str) -> None:
        """As `read_all`, where the release may purge more than it must."""
        wrong = self.wrong_pages()
        require(not wrong, f"{when}: every page is current {wrong or ''}")
        self.origin.take_fetched()

    def switch(self, binary: str, indices: Sequence[int]) -> None:
        for index in indices:
            self.stop(index)
        self.start(binary, indices)

    def write(self, index: int, page: str) -> list[str]:
        self.origin.versions[page] += 1
        if (status := ask(self.nodes[index].port, "POST", page)[0]) != 200:
            sys.exit(f"FAILED: a write at n{index}: {status}")
        return [page]

    def purge_each_way(self, index: int) -> list[str]:
        """Returns the pages that have changed. The purges see to it that the write has arrived."""
        prefix, tag = f"/pages/{index}/", str(index)
        changed = self.write(index, "/pages/5/9")
        changed += self.purge(index, {"url": f"http://{HOST}{ODD}"}, [ODD])
        below = [page for page in PAGES if page.startswith(prefix)]
        changed += self.purge(index, {"prefix": f"http://{HOST}{prefix}"}, below)
        tagged = [page for page in PAGES if page.endswith(tag)]
        changed += self.purge(index, {"tag": f"tag-{tag}"}, tagged)
        return sorted(set(changed))

    def restart_all(self, binary: str, when: str) -> None:
        """Nothing stays in any memory, so every copy must come from a disk."""
        changed = self.purge_each_way(0)
        self.switch(binary, range(3))
        self.read_all(when, changed)


def check_plug_in_purges(released: str) -> None:
    """The release reads neither these tags nor patterns, yet what it confirms must hold."""
    with Lab() as lab, Origin("xkey") as origin:
        threading.Thread(target=origin.serve_forever, daemon=True).start()
        cluster = Cluster(lab, origin)
        cluster.start(released, range(3))
        cluster.require_current("the release serves pages with xkey")
        cluster.switch(lab.binary, range(3))
        cluster.purge_as_plug_in(0, FILM[-1], False)
        require(not cluster.wrong_pages(), "its slices, which have no tags, are purged")
        require(set(origin.take_fetched()) == {FILM}, "and nothing else is")
        cluster.read_all("its copies are purged by xkey", cluster.purge_as_plug_in(0, "1", False))
        cluster.read_all("and by a pattern", cluster.purge_as_plug_in(0, "2", True))

        for ending, by_pattern in ("3", False), ("4", True):
            kind = "a pattern" if by_pattern else "xkey"
            cluster.purge_as_plug_in(0, ending, by_pattern)
            cluster.switch(released, range(3))
            cluster.require_current(f"the release opens disks with a purge by {kind}")
            cluster.switch(lab.binary, [0, 1])
            cluster.purge_as_plug_in(0, ending, by_pattern)
            cluster.require_current(f"the release has confirmed a purge by {kind}")

            cluster.stop(1)
            cluster.purge_as_plug_in(0, ending, by_pattern)
            cluster.stop(0)
            cluster.start(lab.binary, [1])
            cluster.require_current(f"the release has relayed a purge by {kind}")
            applied = cluster.nodes[1].metric
            label = "prefix" if by_pattern else "tag"
            counts = [applied(f'treering_marks_total{{kind="{it}"}}') for it in (label, "all")]
            require(counts == [1, 0], f"n1 has applied that purge and no wider one {counts}")
            cluster.start(lab.binary, [0])
            cluster.require_current("n0 is back")

        cluster.purge(0, {"tag": "tag-5"}, [page for page in PAGES if page.endswith("5")])
        cluster.require_current("the release has confirmed the API's purge of an xkey tag")
        origin.shutdown()


def check_rolling_upgrade(released: str) -> None:
    with Lab() as lab, Origin("Surrogate-Key") as origin:
        require(not filecmp.cmp(released, lab.binary, shallow=False), "the two builds differ")
        threading.Thread(target=origin.serve_forever, daemon=True).start()
        cluster = Cluster(lab, origin)
        cluster.start(released, range(3))
        require(not cluster.wrong_pages(), "the release serves every page")
        require(origin.take_fetched().count(FILM) > 1, "it stores the film in slices")

        for index in range(3):
            cluster.stop(index)
            missed = cluster.purge((index + 1) % 3, {"url": f"http://{HOST}{ODD}"}, [ODD])
            cluster.start(lab.binary, [index])
            node = cluster.nodes[index]
            require(node.metric(ON_DISK) > 0, f"n{index} finds the release's copies")
            cluster.read_all(f"n{index} is upgraded", missed)
            # The others were handed its copies, and could hide a disk that does not open.
            read = node.metric('treering_disk_copies_total{event="read"}')
            require(read > 0, f"n{index} has read {read:.0f} of them")
            for purger in {0, 2}:
                cluster.read_all(f"n{purger} has purged", cluster.purge_each_way(purger))

        cluster.restart_all(lab.binary, "all have restarted")
        cluster.restart_all(released, "all are back on the release")
        cluster.restart_all(lab.binary, "all are upgraded at once")
        for index in range(3):
            cluster.stop(index)
        warnings = cluster.log.read_text()
        require(not warnings, f"no node logs a warning {warnings}")
        origin.shutdown()


if __name__ == "__main__":
    check_rolling_upgrade(os.environ["TREERING_RELEASED_BINARY"])
    check_plug_in_purges(os.environ["TREERING_RELEASED_BINARY"])
