"""An editor logs in to WordPress and changes a post, while visitors read it at three nodes."""

from __future__ import annotations

import getpass
import json
import shutil
import subprocess
import sys
from http.cookies import SimpleCookie
from itertools import cycle
from pathlib import Path
from urllib.parse import urlencode, urlsplit

from common import Answer, ask, example, require, spawn_quietly
from lab import Lab, Node, listens, program, wait_until

HOST = "blog.test"
PASSWORD = "a password"
STYLE = "/wp-content/themes/twentytwentyone/style.css"

SETTINGS = """<?php
define('DB_NAME', 'blog');
define('DB_USER', 'root');
define('DB_PASSWORD', '');
define('DB_HOST', 'localhost:' . dirname(__DIR__) . '/database.sock');
define('DB_CHARSET', 'utf8mb4');
define('DISABLE_WP_CRON', true);
define('WP_HTTP_BLOCK_EXTERNAL', true);
$table_prefix = 'wp_';
if (($_SERVER['HTTP_X_FORWARDED_PROTO'] ?? '') === 'https') $_SERVER['HTTPS'] = 'on';
require_once ABSPATH . 'wp-settings.php';
"""

INSTALL = f"""
(new mysqli('localhost', 'root', '', '', 0, '../database.sock'))->query('CREATE DATABASE blog');
define('WP_INSTALLING', true);
define('WP_SITEURL', 'http://{HOST}');
function wp_new_blog_notification() {{}}
require 'wp-load.php';
require 'wp-admin/includes/upgrade.php';
add_filter('pre_http_request', fn() => new WP_Error('offline'));
wp_install('Blog', 'editor', 'editor@example.com', false, '', '{PASSWORD}');
update_option('permalink_structure', '/%postname%/');
delete_option('rewrite_rules');
switch_theme('twentytwentyone');
"""


def start_database(lab: Lab) -> None:
    socket = lab.folder / "database.sock"
    (data := lab.folder / "database").mkdir()
    command = [program("mariadbd"), "--no-defaults", f"--datadir={data}", f"--socket={socket}"]
    command += ["--skip-networking", "--skip-grant-tables", f"--user={getpass.getuser()}"]
    log = spawn_quietly(lab, [*command, "--innodb-log-file-size=8M"])
    wait_until("the database is ready", lambda: "ready for conn" in log.read_text())


def start_wordpress(lab: Lab, packages: Path) -> int:
    """`packages` is where Debian's are unpacked."""
    site = lab.folder / "site"
    shutil.copytree(packages / "usr/share/wordpress", site, symlinks=True)
    (site / "wp-config.php").write_text(SETTINGS)
    subprocess.run([program("php"), "-r", INSTALL], cwd=site, check=True)
    port = lab.free_port()
    spawn_quietly(lab, [program("php"), "-S", f"127.0.0.1:{port}", "-t", str(site)])
    wait_until("PHP listens", lambda: listens(port))
    return port


class Browser:
    """Keeps cookies, and sends each request to the next node."""

    def __init__(self, nodes: list[Node]) -> None:
        self.nodes, self.cookies = cycle(nodes), SimpleCookie()

    def open(
        self, target: str, form: dict[str, str] | None = None, more: dict[str, str] | None = None
    ) -> Answer:
        headers = {"Host": HOST} | (more or {})
        if self.cookies:
            headers["Cookie"] = "; ".join(f"{it.key}={it.value}" for it in self.cookies.values())
        if form:
            headers["Content-Type"] = "application/x-www-form-urlencoded"
        method, body = ("POST", urlencode(form).encode()) if form else ("GET", None)
        answer = ask(next(self.nodes).port, target, headers, method, body)
        for line in answer.headers.get_all("Set-Cookie", []):
            self.cookies.load(line)
        return answer

    def read_everywhere(self, target: str) -> list[str]:
        """Often enough that every node keeps a copy of its own."""
        return [self.open(target).body.decode() for _ in range(15)]


def log_in(editor: Browser) -> dict[str, str]:
    """Returns the header that the block editor sends with its calls."""
    editor.open("/wp-login.php")
    answer = editor.open("/wp-login.php", {"log": "editor", "pwd": PASSWORD, "testcookie": "1"})
    require(answer.status == 302, "the editor logs in")
    require(b"Howdy" in editor.open("/wp-admin/edit.php").body, "and sees the back office")
    return {"X-WP-Nonce": editor.open("/wp-admin/admin-ajax.php?action=rest-nonce").body.decode()}


def check_editing(nodes: list[Node]) -> None:
    editor, visitor = Browser(nodes), Browser(nodes)
    nonce = log_in(editor)
    draft = {"title": "Привет, мир", "content": "Version 0.", "status": "publish"}
    post = json.loads(editor.open("/wp-json/wp/v2/posts", draft, nonce).body)
    path = urlsplit(post["link"]).path
    require(path.startswith("/%d0%bf"), f"a post is published at {path}")

    # WordPress writes its escapes in lower case, and browsers write theirs in capitals.
    spellings = [path, path.upper(), path + "?utm_source=feed"]

    def all_show(text: str) -> bool:
        pages = [page for target in spellings for page in visitor.read_everywhere(target)]
        return all(text in page and "wpadminbar" not in page for page in pages)

    require(all_show("Version 0."), "visitors read it")
    # Proxy Cache Purge sends the first for a post, and the second for the whole site.
    for version, (target, kind) in enumerate([(path, "default"), ("/.*", "regex")], 1):
        old, new = f"Version {version - 1}.", f"Version {version}."
        editor.open(f"/wp-json/wp/v2/posts/{post['id']}", {"content": new}, nonce)
        page = editor.open(path).body.decode()
        require(new in page and "wpadminbar" in page, "the editor sees an edit at once")
        require(all_show(old), "visitors still get the copy")
        purge = ask(nodes[version].port, target, {"Host": HOST, "X-Purge-Method": kind}, "PURGE")
        require(purge.status == 200 and all_show(new), f"after a {kind} PURGE it is new everywhere")

    editor.read_everywhere(STYLE)
    require(editor.open(STYLE).is_hit, "the theme's files are cached for the editor too")
    require(visitor.open("/wp-admin/").status == 302, "a visitor is sent to the login")


def check_https(node: Node) -> None:
    """As if a proxy that the node trusts had ended TLS."""
    page = ask(node.port, "/wp-login.php", {"Host": HOST, "X-Forwarded-Proto": "https"}).body
    require(f'action="https://{HOST}/'.encode() in page, "WordPress learns that a visit is HTTPS")


def main() -> None:
    with Lab() as lab:
        start_database(lab)
        origin = start_wordpress(lab, Path(sys.argv[1]))
        check_editing(lab.cluster(origin, 3, file=example("cms.toml")))
        check_https(lab.alone(origin, ["trusted_proxies=127.0.0.1"]))


if __name__ == "__main__":
    main()
