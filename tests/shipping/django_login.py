"""A stock Django project's admin site, browsed at a node's own address as the README does."""

from __future__ import annotations

import os
import re
import subprocess
import sys
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import HTTPCookieProcessor, ProxyHandler, Request, build_opener

from common import require
from lab import Lab, Node, listens, wait_until

PASSWORD = "only for this check"


def start_django(lab: Lab) -> int:
    """Returns the port of a new project, whose one user is `ann`."""
    django = [sys.executable, "-m", "django"]
    subprocess.run([*django, "startproject", "shop", str(lab.folder)], check=True)
    manage = [sys.executable, str(lab.folder / "manage.py")]
    subprocess.run([*manage, "migrate", "--verbosity=0"], check=True)
    subprocess.run(
        [*manage, "createsuperuser", "--noinput", "--username=ann", "--email=ann@example.com"],
        env={**os.environ, "DJANGO_SUPERUSER_PASSWORD": PASSWORD},
        check=True,
    )
    port = lab.free_port()
    lab.spawn([*manage, "runserver", "--noreload", f"127.0.0.1:{port}"])
    wait_until("Django listens", lambda: listens(port))
    return port


class Browser:
    """Keeps cookies, follows redirects, and names the page's origin when it sends a form."""

    def __init__(self, node: Node) -> None:
        self.site = f"http://127.0.0.1:{node.port}"
        self.opener = build_opener(ProxyHandler({}), HTTPCookieProcessor())
        self.url = self.page = ""

    def go(self, request: Request) -> None:
        try:
            with self.opener.open(request, timeout=60) as response:
                self.url, self.page = response.url, response.read().decode()
        except HTTPError as error:
            sys.exit(f"FAILED: {request.full_url} gave {error.code}")

    def visit(self, path: str) -> None:
        self.go(Request(self.site + path))

    def submit(self, path: str, **form: str) -> None:
        token = re.findall(r'name="csrfmiddlewaretoken" value="(\w+)"', self.page)[0]
        body = urlencode({"csrfmiddlewaretoken": token, **form}).encode()
        self.go(Request(self.site + path, body, {"Origin": self.site, "Referer": self.url}))


def check_login(node: Node, group: str) -> None:
    ann, stranger = Browser(node), Browser(node)
    login = f"{ann.site}/admin/login/?next=/admin/"
    ann.visit("/admin/")
    require(ann.url == login, "a visitor is sent to the login page, at the node")
    ann.submit("/admin/login/", username="ann", password=PASSWORD, next="/admin/")
    require("<strong>ann</strong>" in ann.page, "the login succeeds")

    stranger.visit("/admin/")
    require(stranger.url == login, "a stranger does not get that page")

    ann.visit("/admin/auth/group/add/")
    ann.submit("/admin/auth/group/add/", name=group)
    require(f">{group}</a>" in ann.page and "successfully" in ann.page, "a form is saved")
    ann.submit("/admin/logout/")
    ann.visit("/admin/")
    require(ann.url == login, "the logout holds")


def main() -> None:
    with Lab() as lab:
        for index, node in enumerate(lab.cluster(start_django(lab), 3)):
            check_login(node, f"group-{index}")


if __name__ == "__main__":
    main()
