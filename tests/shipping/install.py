"""Each way of getting a binary works away from the checkout.

The builds are debug builds that share the checkout's compiled dependencies.
"""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import tarfile
import tempfile
import tomllib
from pathlib import Path

from common import demo, require
from lab import REPOSITORY, fetch

TARGET = REPOSITORY / os.environ.get("CARGO_TARGET_DIR", "target")


def cargo(*words: str, folder: Path) -> None:
    subprocess.run(["cargo", *words, "--quiet", f"--target-dir={TARGET}"], cwd=folder, check=True)


def compile_afresh(*words: str, folder: Path) -> None:
    """In a shared target folder, cargo takes one copy of the source for another of the same age."""
    clean = ("clean", "--package=treering")
    cargo(*clean, folder=REPOSITORY)
    try:
        cargo(*words, "--locked", "--config=build.incremental=false", folder=folder)
    finally:
        cargo(*clean, folder=REPOSITORY)


def install_and_try(what: str, source: list[str], root: Path) -> None:
    root.mkdir()
    compile_afresh("install", *source, "--debug", f"--root={root}", folder=root)
    with demo(str(root / "bin/treering"), root) as port:
        require(fetch(port, "/small/hello")[0].status == 200, f"installed {what}, the demo serves")


def unpack_package(scratch: Path) -> Path:
    cargo("package", "--locked", "--no-verify", "--allow-dirty", folder=REPOSITORY)
    version = tomllib.loads((REPOSITORY / "Cargo.toml").read_text())["package"]["version"]
    with tarfile.open(TARGET / f"package/treering-{version}.crate") as crate:
        crate.extractall(scratch)
    return scratch / f"treering-{version}"


def check_image_context(context: Path, binary: Path) -> None:
    """What .dockerignore lets through is enough to compile, and to train a `binary`."""
    everything, *exceptions = (REPOSITORY / ".dockerignore").read_text().split()
    require(everything == "*", ".dockerignore lists what to keep")
    context.mkdir()
    for name in (exception.removeprefix("!") for exception in exceptions):
        copy = shutil.copytree if (REPOSITORY / name).is_dir() else shutil.copy
        (context / name).parent.mkdir(exist_ok=True)
        copy(REPOSITORY / name, context / name)
    lines = (REPOSITORY / "docker/Dockerfile").read_text().splitlines()
    [build] = [shlex.split(line)[1:] for line in lines if line.startswith("RUN ")]
    last_step = (context / build[-1]).read_text().splitlines()[-1]
    require(last_step.endswith(" cargo build --locked --release"), "the image is a release build")
    subprocess.run([context / "docker/train", binary, "100"], check=True)
    compile_afresh("check", folder=context)
    print("ok: the image's build context compiles")


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="treering-") as name:
        scratch = Path(name)
        package = unpack_package(scratch)
        install_and_try("from the package", ["--path", str(package)], scratch / "from-package")
        install_and_try("from git", ["--git", REPOSITORY.as_uri()], scratch / "from-git")
        check_image_context(scratch / "context", scratch / "from-git/bin/treering")


if __name__ == "__main__":
    main()
