"""A disk under many writes, and one that hangs."""

from __future__ import annotations

import asyncio
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable

from lab import Lab, Node, Verdicts, fetch, flood, listens, program, wait_until
from memory import mebibytes

from .namespaces import isolated
from .scripted import read_all
from .stage import Case, Origin, ask

PAGES = [f"/pages/{page}" for page in range(1000)]
SETTINGS = ["memory.limit=64MiB", "purge.allow=127.0.0.1"]


def site(lab: Lab, tags: int) -> tuple[int, Callable[[], int]]:
    """nginx's port, and what counts the GETs that it has answered since the last count."""
    log = tempfile.mkstemp(dir=lab.folder)[1]
    keys = " ".join(f"{tag}$uri" for tag in range(tags))
    server = f'access_log {log} combined if=$is_get; add_header Surrogate-Key "{keys}";'
    nginx = lab.nginx(
        f"{server} expires 1h; return 200 page;", "map $request_method $is_get { GET 1; }"
    )

    def fetches() -> int:
        # One worker logs each request before it answers the next.
        fetch(nginx.port, "/", "POST")
        with open(log, "r+") as lines:
            count = sum(1 for _ in lines)
            lines.truncate(0)
        return count

    return nginx.port, fetches


def write(node: Node, count: int) -> None:
    flood(node, (f"/forms/{number}" for number in range(count)), method="POST")


def restart(lab: Lab, node: Node) -> None:
    node.process.terminate()
    lab.start_again(node)


async def writes(lab: Lab, origin: Origin, verdicts: Verdicts) -> None:
    purged = [f"/old/{page}" for page in range(100)]
    for tags, count in ((0, 12_500), (30, 12_500), (30, 1_000_000)):
        port, fetches = site(lab, tags)
        node = lab.alone(port, [*SETTINGS, f"disk.path={tempfile.mkdtemp(dir=lab.folder)}"])
        flood(node, PAGES + purged)
        assert fetch(node.port, "/old/*", "PURGE")[0].status == 200
        write(node, count)
        restart(lab, node)
        fetches()
        flood(node, PAGES)
        again = fetches()
        what = f"of 1,000 copies with {tags} tags, lost to a purge, {count:,} writes and a restart"
        verdicts.check(what, again, "none", again == 0)
        flood(node, purged)
        back = len(purged) - fetches()
        verdicts.check("purged copies that came back", back, "none", back == 0)


@isolated
async def hung_disk(lab: Lab, origin: Origin, verdicts: Verdicts) -> None:
    """A FUSE file system whose daemon is stopped. It holds one member's disk and access log."""
    real, mount = (tempfile.mkdtemp(dir=lab.folder) for _ in range(2))
    daemon = lab.spawn([program("bindfs"), "-f", real, mount])
    wait_until("it is mounted", lambda: os.path.ismount(mount))
    port, fetches = site(lab, 0)
    own = [[f"disk.path={mount}/disk", f"access_log.path={mount}/log"], ["node.role=edge"]]
    node, other = lab.cluster(port, 2, SETTINGS, own=own)
    await read_all([node], PAGES)
    node.process.terminate()
    lab.start_again(node, f"--join={other.api('/v1/cluster')['members'][1]['address']}")
    fetches()
    await read_all([node], PAGES[:10])
    assert fetches() == 0
    lab.callback(daemon.send_signal, signal.SIGCONT)
    daemon.send_signal(signal.SIGSTOP)
    await asyncio.sleep(2)

    waits = await asyncio.wait_for(read_all([node], PAGES), 60)
    slow = sum(wait > 1 for wait in waits)
    verdicts.check("of 1,000 requests, those that wait for a hung disk", slow, "1", slow == 1)

    write(node, 100_000)
    fetches()
    await read_all([node], PAGES)
    lost = fetches()
    verdicts.check("copies in memory lost to 100,000 writes meanwhile", lost, "none", lost == 0)

    for page in PAGES[:5]:
        assert await ask(other, page, method="POST") == 200
        await asyncio.sleep(1)
        await read_all([node], [page])
    late = 5 - fetches()
    what = "of 5 writes at another member, those not in force here after a second"
    verdicts.check(what, late, "none", late == 0)

    flood(node, (f"/new/{page}" for page in range(100_000)))
    statuses = [await ask(at, PAGES[0], method="PURGE") for at in (node, other)]
    routes = [("/metrics", "GET"), ("/readyz", "GET"), ("/v1/reload", "POST")]
    statuses += [fetch(node.admin, *route)[0].status for route in routes]
    what, right = "a purge at each member, metrics, readiness and a reload", [202] * 2 + [200] * 3
    verdicts.check(what, statuses, str(right), statuses == right)
    threads, most = (
        len(os.listdir(f"/proc/{node.process.pid}/task")),
        len(os.sched_getaffinity(0)) + 24,
    )
    verdicts.check("threads", threads, f"at most {most}", threads <= most)
    peak = mebibytes(node)
    verdicts.check("peak MiB at a limit of 64", peak, "at most 144", peak <= 144)

    began = time.monotonic()
    node.process.terminate()
    # The kernel may keep a process until its calls to the disk return, but its ports must close.
    wait_until("the ports are closed", lambda: not listens(node.port) and not listens(node.admin))
    took = time.monotonic() - began
    verdicts.check("drain", f"{took:.0f} s", "15 s", took <= 15)
    assert os.WIFSTOPPED(os.waitpid(daemon.pid, os.WUNTRACED | os.WNOHANG)[1])
    daemon.send_signal(signal.SIGCONT)
    assert node.process.wait() == 0
    subprocess.run(["umount", mount], check=True)


CASES: tuple[Case, ...] = (
    writes,
    hung_disk,
)
