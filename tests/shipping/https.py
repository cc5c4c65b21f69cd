"""Real clients load a site over HTTPS and HTTP/2 through three nodes, whose certificate changes."""

from __future__ import annotations

import base64
import hashlib
import os
import signal
import ssl
import subprocess
from pathlib import Path

from common import require
from lab import Lab, Node, fetch, program, wait_until
from load_tools import IS_CLEAN
from playwright.sync_api import sync_playwright

IMAGES = 40
DOWNLOAD = os.urandom(3_000_000)
SCRIPT = """
const bytes = await (await fetch("download.bin")).arrayBuffer();
const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", bytes));
document.title = Array.from(digest, byte => byte.toString(16).padStart(2, "0")).join("");
"""
TYPES = "types { text/html html; text/css css; text/javascript js; image/svg+xml svg; }"


def site() -> dict[str, bytes]:
    svg = '<svg xmlns="http://www.w3.org/2000/svg" width="{}" height="9"/>'
    images = {f"{width}.svg": svg.format(width) for width in range(1, IMAGES + 1)}
    page = '<!doctype html><link rel="stylesheet" href="site.css">'
    page += '<link rel="icon" href="1.svg">'
    page += '<script type="module" src="site.js"></script>'
    page += "".join(f'<img src="{name}">' for name in images)
    texts = {"index.html": page, "site.css": "body { margin: 7px }", "site.js": SCRIPT, **images}
    return {name: text.encode() for name, text in texts.items()} | {"download.bin": DOWNLOAD}


def output(*command: str | Path) -> str:
    run = subprocess.run(command, capture_output=True, text=True, timeout=120)
    if run.returncode:
        require(False, f"{command[0]} exits 0: {run.stderr}")
    return run.stdout


def issue(folder: Path, *key: str) -> Path:
    folder.mkdir()
    command = [program("openssl"), "req", "-x509", "-nodes", "-subj", "/CN=test", "-newkey", *key]
    command += ["-addext", "subjectAltName=IP:127.0.0.1"]
    output(*command, "-keyout", folder / "key.pem", "-out", folder / "cert.pem")
    return folder


def tls_port(node: Node) -> int:
    """Where the node redirects a plain request to."""
    location = fetch(node.port, "/")[0].headers["Location"]
    return int(location.removeprefix("https://127.0.0.1:").rstrip("/"))


def with_curl(lab: Lab, node: Node, pair: Path, files: dict[str, bytes], *flags: str) -> set[str]:
    """Follows the redirect for each file, and returns the versions of HTTP that were used."""
    folder = lab.folder / f"curl-{node.port}"
    command = [program("curl"), "-sSfL", "--noproxy", "*", "--cacert", str(pair / "cert.pem")]
    command += ["--create-dirs", "--output-dir", str(folder), "--remote-name-all", *flags]
    urls = [f"http://127.0.0.1:{node.port}/{name}" for name in files]
    versions = output(*command, "--write-out", "%{http_version}\n", *urls)
    got = {path.name: path.read_bytes() for path in folder.iterdir()}
    require(got == files, f"curl {' '.join(flags)} gets every file whole")
    return set(versions.split())


def with_chromium(ports: list[int], pair: Path) -> None:
    key = output(program("openssl"), "pkey", "-pubout", "-in", pair / "key.pem")
    digest = hashlib.sha256(base64.b64decode("".join(key.splitlines()[1:-1]))).digest()
    trust = f"--ignore-certificate-errors-spki-list={base64.b64encode(digest).decode()}"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=[trust])
        page = browser.new_page()
        page.set_default_timeout(60_000)
        for port in ports:
            page.goto(f"https://127.0.0.1:{port}/index.html")
            page.wait_for_function("document.title")
            shown = page.evaluate("""[
                document.title,
                getComputedStyle(document.body).marginTop,
                Array.from(document.images, image => image.naturalWidth),
                [...new Set(performance.getEntries().flatMap(e => e.nextHopProtocol || []))],
            ]""")
            whole = [hashlib.sha256(DOWNLOAD).hexdigest(), "7px", [*range(1, IMAGES + 1)], ["h2"]]
            require(shown == whole, f"Chromium shows the page over HTTP/2: {shown[1]}, {shown[3]}")


def renew_under_load(lab: Lab, port: int, live: Path, pairs: list[Path]) -> None:
    url = f"https://127.0.0.1:{port}/index.html"
    wrk = [program("wrk"), "-t1", "-c4", "-d100s", "--timeout", "30s", url]
    # One keeps its connections, and one shakes hands for each request.
    loads = [
        subprocess.Popen([*wrk, *flags], stdout=subprocess.PIPE, text=True)
        for flags in ([], ["-H", "Connection: close"])
    ]
    for load in loads:
        lab.callback(load.kill)
    for pair in pairs:
        (lab.folder / "next").symlink_to(pair)
        (lab.folder / "next").replace(live)
        wait_for_certificate(port, pair)
    for load in loads:
        load.send_signal(signal.SIGINT)
        report = load.communicate()[0]
        require(IS_CLEAN["wrk"](report), f"no request fails as the certificate changes:\n{report}")


def wait_for_certificate(port: int, pair: Path) -> None:
    wanted = (pair / "cert.pem").read_text()
    wait_until(
        "the new certificate is served",
        lambda: ssl.get_server_certificate(("127.0.0.1", port)) == wanted,
    )


def main() -> None:
    files = site()
    with Lab() as lab:
        ecdsa = issue(lab.folder / "ecdsa", "ec", "-pkeyopt", "ec_paramgen_curve:P-256")
        rsa = issue(lab.folder / "rsa", "rsa:2048")
        live, root = lab.folder / "live", lab.folder / "site"
        live.symlink_to(ecdsa)
        root.mkdir()
        for name, content in files.items():
            (root / name).write_bytes(content)
        settings = ["tls.listen=127.0.0.1:0", "tls.redirect=true", "cluster.peer_timeout=20s"]
        settings += [f"tls.cert={live}/cert.pem", f"tls.key={live}/key.pem"]
        nodes = lab.cluster(lab.nginx(f"root {root}; expires 1h; {TYPES}"), 3, settings)
        ports = [tls_port(node) for node in nodes]

        with_chromium(ports, ecdsa)
        require(with_curl(lab, nodes[0], ecdsa, files, "--tlsv1.3") == {"2"}, "over HTTP/2")
        old = with_curl(lab, nodes[1], ecdsa, files, "--http1.1", "--tls-max", "1.2")
        require(old == {"1.1"}, "over HTTP/1.1")
        for port in ports:
            urls = [f"https://127.0.0.1:{port}/{name}" for name in files]
            report = output(program("h2load"), f"-n{4 * len(urls)}", "-c4", "-m20", *urls)
            require("protocol: h2" in report and IS_CLEAN["h2load"](report), "h2load gets the site")
        renew_under_load(lab, ports[0], live, [rsa, ecdsa, rsa])


if __name__ == "__main__":
    main()
