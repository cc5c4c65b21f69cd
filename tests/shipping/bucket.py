"""A private bucket on a server that checks signatures: as a website, and by presigned links."""

from __future__ import annotations

import json
import os
import secrets
import time
from pathlib import Path
from typing import Any
from urllib.parse import quote

import botocore.session
from botocore.config import Config
from common import ask, example, received, require, spawn_quietly
from lab import Lab, Node, fetch, program, wait_until

SECRETS = {name: secrets.token_hex(16) for name in ("owner", "reader")}
LARGE = os.urandom(20_000_000)
ODD_KEYS = ["a b.txt", "a+b.txt", "привет.txt", "100%25.txt", "a?acl&b=(1).txt"]
HOST = "files.test"


def link(host: str, operation: str, seconds: int = 600, **parameters: str) -> str:
    """The target of a URL that AWS's own library presigns."""
    client: Any = botocore.session.Session().create_client(
        "s3",
        region_name="us-east-1",
        endpoint_url=f"http://{host}",
        aws_access_key_id="owner",
        aws_secret_access_key=SECRETS["owner"],
        config=Config(signature_version="s3v4", s3={"addressing_style": "path"}),
    )
    url: str = client.generate_presigned_url(operation, {"Bucket": "website"} | parameters, seconds)
    return url.removeprefix(f"http://{host}")


def start_server(lab: Lab) -> int:
    identities = [
        {"name": name, "credentials": [{"accessKey": name, "secretKey": key}], "actions": ["Admin"]}
        for name, key in SECRETS.items()
    ]
    (settings := lab.folder / "s3.json").write_text(json.dumps({"identities": identities}))
    (data := lab.folder / "data").mkdir()
    port = lab.free_port()
    command = [program("weed"), "server", f"-dir={data}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"]
    command += ["-s3", f"-s3.config={settings}", f"-s3.port={port}", "-s3.port.iceberg=0"]
    command += ["-master.telemetry=false", "-master.volumeSizeLimitMB=64", "-volume.max=32"]
    command += [f"-{part}.localSocket={lab.folder / part}.sock" for part in ("filer", "s3")]
    command += [f"-{part}.port={lab.free_port()}" for part in ("master", "volume", "filer")]
    for part in "master", "volume", "filer", "s3":
        command.append(f"-{part}.port.grpc={lab.free_port()}")
    spawn_quietly(lab, command)
    return port


def fill_bucket(port: int) -> None:
    def put(operation: str, body: bytes, **parameters: str) -> bool:
        target = link(f"127.0.0.1:{port}", operation, 600, **parameters)
        return ask(port, target, {}, "PUT", body).status == 200

    wait_until("the server listens", lambda: ask(port, "/"))
    wait_until("the bucket is made", lambda: put("create_bucket", b""))
    wait_until("it takes an object", lambda: put("put_object", LARGE, Key="large.bin"))
    objects = {"index.html": "home", "docs/index.html": "docs"} | {key: key for key in ODD_KEYS}
    stored = [put("put_object", text.encode(), Key=key) for key, text in objects.items()]
    require(all(stored) and ask(port, "/website/index.html").status == 403, "the bucket is private")


def write_keys(path: Path, secret: str) -> None:
    path.write_text(f"AWS_ACCESS_KEY_ID=reader\nAWS_SECRET_ACCESS_KEY={secret}\n")


def check_website(nodes: list[Node]) -> None:
    first = nodes[0].port
    for target, text in ("/", b"home"), ("/docs/", b"docs"):
        require({ask(it.port, target).body for it in nodes} == {text}, f"{target} is its index")
    require(received(nodes) == len("home" + "docs"), "the bucket sent each once")
    require(ask(first, "/docs").headers["Location"] == "/docs/", "a folder gets its slash")
    for key in ODD_KEYS:
        require(ask(first, "/" + quote(key, safe="+&=()")).body == key.encode(), f"{key} is read")
    require(ask(first, "/missing.html").status == 404, "a missing page is 404")

    part = ask(first, "/large.bin", {"Range": "bytes=9000000-9000099"})
    require((part.status, part.body) == (206, LARGE[9_000_000:9_000_100]), "a range is read")
    require(all(ask(it.port, "/large.bin").body == LARGE for it in nodes), "so is a large object")

    # These keys may list and write, so it is the node that refuses.
    for query in "list-type=2", "acl", "versions", "response-content-type=text/evil":
        answer = ask(first, f"/?{query}", {"Authorization": "Basic eDp5"})
        is_page = answer.body == b"home" and "evil" not in answer.headers["Content-Type"]
        require(is_page, f"?{query} changes nothing")
    for method in "PUT", "DELETE":
        require(ask(first, "/index.html", method=method).status == 405, f"{method} is refused")


def check_rotation(nodes: list[Node], keys: Path) -> None:
    for secret, status in ("wrong", 502), (SECRETS["reader"], 404):
        write_keys(keys, secret)
        for node in nodes:
            fetch(node.admin, "/v1/reload", "POST")
        answer = ask(nodes[0].port, f"/{status}.html")
        require(answer.status == status, f"after a reload with other keys, a miss is {status}")
        require(ask(nodes[0].port, "/").body == b"home", "and the copies still serve")


def check_links(nodes: list[Node]) -> None:
    host = {"Host": HOST}
    brief, made = link(HOST, "get_object", 1, Key="large.bin"), time.monotonic()
    links = [link(HOST, "get_object", 600 + number, Key="large.bin") for number in range(10)]
    bodies = (ask(nodes[at % 3].port, target, host).body for at, target in enumerate(links))
    require(all(body == LARGE for body in bodies), "ten links give the object")
    ratio = received(nodes) / len(LARGE)
    require(1 <= ratio < 1.1, f"the bucket sends {ratio:.3f} times its size")

    time.sleep(max(0, made + 2 - time.monotonic()))
    for what, target in {
        "an expired link": brief,
        "an altered link": links[0].replace("Expires=600", "Expires=900"),
        "the bare URL": "/website/large.bin",
    }.items():
        require({ask(it.port, target, host).status for it in nodes} == {403}, f"{what} gets 403")


def main() -> None:
    with Lab() as lab:
        port = start_server(lab)
        fill_bucket(port)
        write_keys(keys := lab.folder / "keys", SECRETS["reader"])
        settings = [f"origin=http://127.0.0.1:{port}/website", f"origin_s3_keys={keys}"]
        nodes = lab.cluster(None, 3, settings, file=example("bucket-website.toml"))
        check_website(nodes)
        check_rotation(nodes, keys)
        check_links(lab.cluster(port, 3, file=example("bucket-links.toml")))


if __name__ == "__main__":
    main()
