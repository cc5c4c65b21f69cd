"""apt, confined to a scratch folder, and a repository without by-hash that keeps changing."""

from __future__ import annotations

import gzip
import os
import subprocess
import time
from pathlib import Path

from common import bodies_sent, require, serve_folder
from lab import Lab, Node, fetch, program

PACKAGE = "treering-sample"


def publish(scratch: Path, repository: Path, version: int) -> None:
    tree = scratch / f"package-{version}"
    (tree / "DEBIAN").mkdir(parents=True)
    (tree / "DEBIAN/control").write_text(
        f"Package: {PACKAGE}\nVersion: {version}\nArchitecture: all\n"
        "Maintainer: Nobody <nobody@example.com>\nDescription: A sample\n"
    )
    (tree / "version").write_text(str(version))
    pool, suite = repository / "pool", repository / "dists/stable"
    for folder in pool, suite / "main/binary-all":
        folder.mkdir(parents=True, exist_ok=True)
    subprocess.check_output(["dpkg-deb", "--root-owner-group", "--build", tree, pool])

    archive = program("apt-ftparchive")
    packages = subprocess.check_output([archive, "packages", "pool"], cwd=repository)
    (suite / "main/binary-all/Packages").write_bytes(packages)
    (suite / "main/binary-all/Packages.gz").write_bytes(gzip.compress(packages))
    (suite / "Release").unlink(missing_ok=True)
    about = ("Suite=stable", "Components=main", "Architectures=all")
    options = [f"-oAPT::FTPArchive::Release::{option}" for option in about]
    (suite / "Release").write_bytes(subprocess.check_output([archive, *options, "release", suite]))
    # nginx's validators count in whole seconds, and these versions come faster.
    changed = time.time() - 100 + 2 * version
    for path in suite.rglob("*"):
        os.utime(path, (changed, changed))


class Machine:
    """Has its own settings, lists and installed files, and reads none of the system's."""

    def __init__(self, root: Path, node: Node) -> None:
        self.root = root
        for folder in (
            "etc/apt/apt.conf.d",
            "etc/apt/preferences.d",
            "var/cache/apt/archives/partial",
            "var/lib/dpkg",
            "var/log/apt",
        ):
            (root / folder).mkdir(parents=True)
        (root / "var/lib/dpkg/status").touch()
        source = f"deb [trusted=yes arch=all] http://127.0.0.1:{node.port} stable main\n"
        (root / "etc/apt/sources.list").write_text(source)
        (root / "apt.conf").write_text(f"""
            Dir "{root}"; Dir::State::status "{root}/var/lib/dpkg/status";
            APT::Sandbox::User ""; Acquire::http::Proxy "DIRECT"; Acquire::Retries "0";
            DPkg::Options {{ "--root={root}"; "--log={root}/dpkg.log"; "--force-not-root"; }};
        """)

    def install(self) -> str:
        """Returns the version that it has then."""
        environment = os.environ | {"APT_CONFIG": str(self.root / "apt.conf")}
        for command in ["update", "--error-on=any"], ["install", PACKAGE]:
            subprocess.check_output(["apt-get", "-qq", *command], env=environment)
        return (self.root / "version").read_text()


def main() -> None:
    with Lab() as lab:
        repository, nodes = serve_folder(lab, "mirror.toml")
        machines = [Machine(lab.folder / f"machine-{node.port}", node) for node in nodes]
        for version in 1, 3, 5:
            # A client that is up to date asks for Release alone, so only that is cached.
            publish(lab.folder, repository, version)
            for node in nodes:
                fetch(node.port, "/dists/stable/Release")
            publish(lab.folder, repository, version + 1)
            installed = [machine.install() for machine in machines]
            require(installed == [str(version + 1)] * 3, f"all install version {version + 1}")
        require(bodies_sent(lab, ".deb") == 3, "the origin sends each package once")
        require(bodies_sent(lab, "Packages.gz") == 3, "and each list of packages")


if __name__ == "__main__":
    main()
