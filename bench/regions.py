#!/usr/bin/env python3
"""Three distant sites: how many requests meet a latency bound, with a class and without it."""

from __future__ import annotations

import argparse
import asyncio
import os
import random
import re
import secrets
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.client import HTTPConnection

from lab import Lab, Node, Verdicts, fetch, wait_until

SITES = 3
BODY = os.urandom(4096)


def ip(site: int, index: int) -> str:
    return f"127.0.{site + 1}.{index + 1}"


class Relay(asyncio.DatagramProtocol):
    """Stands at a node's advertised address, and delays what passes to or from other sites."""

    def __init__(self, host: str, node_port: int, one_way: float) -> None:
        self.node, self.one_way = (host, node_port), one_way
        self.out = socket.socket(type=socket.SOCK_DGRAM)
        self.out.bind((host, 0))

    async def listen(self, port: int) -> asyncio.Server:
        loop = asyncio.get_running_loop()
        await loop.create_datagram_endpoint(lambda: self, (self.node[0], port))
        return await asyncio.start_server(self.connected, self.node[0], port)

    def delay(self, sender: str) -> float:
        return self.one_way * (sender.split(".")[2] != self.node[0].split(".")[2])

    def datagram_received(self, data: bytes, addr: tuple[str, int]) -> None:
        asyncio.get_running_loop().call_later(self.delay(addr[0]), self.out.sendto, data, self.node)

    async def connected(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        delay = self.delay(writer.get_extra_info("peername")[0])
        try:
            answers, node = await asyncio.open_connection(*self.node)
            await asyncio.gather(carry(reader, node, delay), carry(answers, writer, delay))
        except OSError:
            writer.close()


async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, delay: float) -> None:
    loop = asyncio.get_running_loop()
    try:
        while data := await reader.read(1 << 16):
            loop.call_later(delay, partial(write, writer, data))
    finally:
        loop.call_later(delay, writer.close)


def write(writer: asyncio.StreamWriter, data: bytes) -> None:
    if not writer.is_closing():
        writer.write(data)


def start(lab: Lab, args: argparse.Namespace, settings: str) -> list[Node]:
    """Nodes, site by site, once each has measured its distance to every other."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    origin = lab.nginx(f"root {lab.folder}; add_header Cache-Control max-age={args.lifetime};")
    (lab.folder / "object").write_bytes(BODY)
    (file := lab.folder / "treering.toml").write_text(settings)
    nodes, seed, secret = [], "", secrets.token_hex(16)
    for site, index in (divmod(number, args.size) for number in range(SITES * args.size)):
        host, (port, admin, peer, relayed) = ip(site, index), (lab.free_port() for _ in range(4))
        relay = Relay(host, peer, args.round_trip / 2000)
        asyncio.run_coroutine_threadsafe(relay.listen(relayed), loop).result()
        seed = seed or f"{host}:{relayed}"
        command = [lab.binary, "serve", "--config", str(file), "--name", f"s{site}-{index}"]
        command += ["--origin", f"http://127.0.0.1:{origin.port}", "--join", seed]
        command += ["--listen", f"127.0.0.1:{port}", "--admin", f"127.0.0.1:{admin}"]
        command += ["--cluster-listen", f"{host}:{peer}", "--advertise", f"{host}:{relayed}"]
        command += ["--set", f"node.zone=s{site}"] if args.zones else []
        process = lab.spawn(command, TREERING_CLUSTER_SECRET=secret, TREERING_LOG="error")
        nodes.append(Node(port, process, admin))
    wait_until("the distances are known", lambda: all(measured(n) == len(nodes) for n in nodes))
    return nodes


def measured(node: Node) -> int:
    return sum(each["round_trip_ms"] is not None for each in node.api("/v1/cluster")["members"])


def metric(node: Node, name: str) -> float:
    lines = fetch(node.admin, "/metrics")[1].decode().splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(f"treering_{name}"))


def share_in_time(nodes: list[Node], args: argparse.Namespace, seconds: float) -> float:
    """One client a node asks for objects by Zipf's law, and times each to its last byte."""
    weights = [rank**-1.2 for rank in range(1, args.objects + 1)]

    far: list[str] = []

    def client(node: Node) -> list[float]:
        connection, times = HTTPConnection("127.0.0.1", node.port, timeout=60), []
        draw = random.Random(f"{nodes.index(node)} {len(nodes)} {seconds}")
        for number in draw.choices(range(args.objects), weights, k=int(seconds * args.rate)):
            began = time.monotonic()
            connection.request("GET", f"/object?{number}")
            response = connection.getresponse()
            if response.read() != BODY:
                sys.exit("a client got a wrong body")
            times.append(time.monotonic() - began)
            trail = response.headers["cache-status"]
            if len(set(re.findall(r'"s(\d+)-', trail))) > 1:
                far.append(trail)
            time.sleep(max(0, 1 / args.rate - times[-1]))
        return times

    with ThreadPoolExecutor(len(nodes)) as clients:
        times = [took for each in clients.map(client, nodes) for took in each]
    # Late answers that stayed within their site tell of a busy machine, not of distance.
    print(f"       {len(far)} of {len(times)} requests left their site", *far[:1], sep="; ")
    in_time: int = sum(took <= args.within / 1000 for took in times)
    return in_time / len(times)


def run(args: argparse.Namespace, settings: str) -> list[float]:
    """The share of requests in time after warm-up, and after a holder was killed."""
    with Lab() as lab:
        nodes = start(lab, args, settings)
        with ThreadPoolExecutor(16) as clients:
            targets = (f"/object?{number}" for number in range(args.objects))
            list(clients.map(partial(fetch, nodes[0].port), targets))
        share_in_time(nodes, args, args.warm_up)
        shares = [share_in_time(nodes, args, args.seconds)]

        holder = max(nodes, key=lambda node: metric(node, "latency_pinned_objects"))
        holder.process.kill()
        nodes.remove(holder)
        wait_until("it is missed", lambda: all(measured(node) == len(nodes) for node in nodes))
        # Three rounds of the plan, and time to fetch.
        time.sleep(4)
        return [*shares, share_in_time(nodes, args, args.seconds)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=3, help="nodes at each site")
    parser.add_argument("--round-trip", type=float, default=100, help="between sites, in ms")
    parser.add_argument("--within", type=int, default=50, help="the bound, in ms")
    parser.add_argument("--objects", type=int, default=200)
    parser.add_argument("--lifetime", type=int, default=10, help="of each object, in seconds")
    parser.add_argument("--rate", type=float, default=20, help="requests a second at each node")
    parser.add_argument("--warm-up", type=float, default=9, help="in seconds")
    parser.add_argument("--seconds", type=float, default=10, help="of each measurement")
    parser.add_argument("--zones", action="store_true", help="make each site a zone")
    args = parser.parse_args()

    table = f"[[latency_class]]\nname = 'fast'\nprefix = '/object'\nwithin = '{args.within}ms'"
    verdicts = Verdicts()
    for name, settings in (("with the class", table), ("without it", "")):
        for phase, share in zip(("warm", "a holder killed"), run(args, settings), strict=True):
            target = "at least 99%" if settings else "under 99%"
            met = (share >= 0.99) == bool(settings)
            verdicts.check(f"within {args.within} ms {name}, {phase}", f"{share:.2%}", target, met)
    verdicts.exit()


if __name__ == "__main__":
    main()
