"""Six users pull an image from a registry with logins, and two who have none try to."""

from __future__ import annotations

import base64
import hashlib
import io
import json
import os
import subprocess
import tarfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from common import ask, example, received, require, spawn_quietly
from lab import Lab, Node, listens, program, wait_until

USERS = [f"user{number}" for number in range(6)]
PASSWORD = "a password"
OCI = "application/vnd.oci.image"


def write_logins(path: Path, users: list[str]) -> None:
    command = [program("htpasswd"), "-nbB", "-C", "4"]
    lines = [subprocess.check_output([*command, user, PASSWORD]).strip() for user in users]
    path.write_bytes(b"\n".join(lines))


def start_registry(lab: Lab, logins: Path) -> int:
    port = lab.free_port()
    settings = {
        "version": "0.1",
        "log": {"level": "error", "accesslog": {"disabled": True}},
        "storage": {"filesystem": {"rootdirectory": str(lab.folder / "registry")}},
        "auth": {"htpasswd": {"realm": "registry", "path": str(logins)}},
        "http": {"addr": f"127.0.0.1:{port}"},
    }
    (path := lab.folder / "registry.yml").write_text(json.dumps(settings))
    spawn_quietly(lab, [program("docker-registry"), "serve", str(path)])
    wait_until("the registry listens", lambda: listens(port))
    return port


def build_image(folder: Path) -> None:
    """In OCI's layout, with one layer large enough to be stored in slices."""
    (folder / "blobs/sha256").mkdir(parents=True)

    def add(kind: str, content: bytes) -> dict[str, object]:
        digest = hashlib.sha256(content).hexdigest()
        (folder / "blobs/sha256" / digest).write_bytes(content)
        return {"mediaType": f"{OCI}.{kind}", "digest": f"sha256:{digest}", "size": len(content)}

    def layer(size: int) -> dict[str, object]:
        packed, entry = io.BytesIO(), tarfile.TarInfo(f"file-{size}")
        entry.size = size
        with tarfile.open(fileobj=packed, mode="w:gz", compresslevel=1) as archive:
            archive.addfile(entry, io.BytesIO(os.urandom(size)))
        return add("layer.v1.tar+gzip", packed.getvalue())

    layers = [layer(size) for size in (20_000_000, 3_000_000, 1_000)]
    config = add("config.v1+json", b'{"architecture": "amd64", "os": "linux"}')
    manifest = json.dumps({"schemaVersion": 2, "config": config, "layers": layers})
    index = {"schemaVersion": 2, "manifests": [add("manifest.v1+json", manifest.encode())]}
    (folder / "index.json").write_text(json.dumps(index))
    (folder / "oci-layout").write_text('{"imageLayoutVersion": "1.0.0"}')


def blobs(image: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in (image / "blobs/sha256").iterdir()}


def skopeo(side: str, user: str, source: str, destination: str) -> str:
    """Copies an image, with a login at one `side`. Returns the error, if there is one."""
    command = [program("skopeo"), "--insecure-policy", "copy", "--quiet", source, destination]
    command += [f"--{side}-tls-verify=false", f"--{side}-creds={user}:{PASSWORD}"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    return f"failed: {result.stderr}" if result.returncode else ""


def name_at(node: Node) -> str:
    return f"docker://127.0.0.1:{node.port}/team/app:1"


def statuses(nodes: list[Node], target: str, user: str | None) -> set[int]:
    login = base64.b64encode(f"{user}:{PASSWORD}".encode()).decode()
    headers = {"Authorization": f"Basic {login}"} if user else {}
    ways = [("GET", {}), ("HEAD", {}), ("GET", {"Range": "bytes=5000000-5000009"})]
    return {
        ask(node.port, target, headers | more, method).status
        for node in nodes
        for method, more in ways
    }


def main() -> None:
    with Lab() as lab:
        logins, image = lab.folder / "logins", lab.folder / "image"
        write_logins(logins, USERS)
        nodes = lab.cluster(start_registry(lab, logins), 3, file=example("registry.toml"))
        build_image(image)
        pushed = blobs(image)
        error = skopeo("dest", USERS[0], f"oci:{image}", name_at(nodes[0]))
        require(not error, f"an image is pushed through a node {error}")

        def pull(user: str, node: Node) -> str:
            return skopeo("src", user, name_at(node), f"oci:{lab.folder / user}")

        # The first three come at once, to an empty cache.
        with ThreadPoolExecutor(3) as pool:
            errors = "".join(pool.map(pull, USERS, nodes * 2))
        require(not errors, f"six users pull it {errors}")
        require(all(blobs(lab.folder / user) == pushed for user in USERS), "each gets every byte")
        ratio = received(nodes) / sum(map(len, pushed.values()))
        require(1 <= ratio <= 1.2, f"the registry sends {ratio:.3f} times its size")

        largest = "/v2/team/app/blobs/sha256:" + max(pushed, key=lambda name: len(pushed[name]))
        require(statuses(nodes, largest, USERS[0]) == {200, 206}, "a user gets a blob at any node")
        require(statuses(nodes, largest, None) == {401}, "a request with no login gets 401")
        require(statuses(nodes, largest, "stranger") == {401}, "so does a stranger")
        write_logins(logins, USERS[1:])
        require(statuses(nodes, largest, USERS[0]) == {401}, "and a user who has been revoked")
        require("unauthorized" in pull(USERS[0], nodes[0]), "whose pull now fails")


if __name__ == "__main__":
    main()
