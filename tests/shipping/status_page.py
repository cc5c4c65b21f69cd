"""Headless Chromium uses the status page of three nodes, of which one asks for a token."""

from __future__ import annotations

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import urlencode

from common import require
from lab import Lab, Node, Server, fetch, program, wait_until
from playwright.sync_api import Browser, Page, expect, sync_playwright

MARKUP_NAME = "<img src=x>&amp;"
MARKUP_ZONE = "<u>east</u>"
# A key has its angle brackets escaped. The entities would change if the page took it for markup.
MARKUP_URL = "http://example.com/<script>document.title='x'</script>?<u>&lt;u&gt;&a=#"
# No request target has angle brackets; this is as near to markup as clients can come.
HOT_TARGET = '/"hidden="&lt;u&gt;'
TOKEN = "a token for the tests, with ü and ✓"
TIMEOUT_MS = 60_000


def start_cluster(lab: Lab, origin: Server) -> list[Node]:
    secret, seed = secrets.token_hex(16), lab.free_port()

    def start(name: str, peer: int, **environment: str) -> Node:
        port, admin = lab.free_port(), lab.free_port()
        command = [lab.binary, "serve", "--origin", f"http://127.0.0.1:{origin.port}"]
        command += ["--name", name, "--listen", f"127.0.0.1:{port}"]
        command += ["--admin", f"127.0.0.1:{admin}", "--cluster-listen", f"127.0.0.1:{peer}"]
        command += ["--join", f"127.0.0.1:{seed}"] if peer != seed else []
        environment |= {"TREERING_CLUSTER_SECRET": secret, "TREERING_LOG": "error"}
        process = lab.spawn(command, None, **environment)
        wait_until(f"{name} is ready", lambda: fetch(admin, "/readyz")[0].status == 200)
        return Node(port, process, admin)

    nodes = [
        start("open", seed),
        start("locked", lab.free_port(), TREERING_ADMIN_TOKEN=TOKEN),
        start(MARKUP_NAME, lab.free_port(), TREERING_NODE_ZONE=MARKUP_ZONE),
    ]
    wait_until("all have joined", lambda: len(nodes[0].api("/v1/cluster")["members"]) == 3)
    return nodes


@contextmanager
def visit(browser: Browser, node: Node, what: str) -> Iterator[Page]:
    """A tab, which must end with no script error, no outside request and no element from text."""
    home, faults = f"http://127.0.0.1:{node.admin}/", list[str]()
    with browser.new_context() as context:
        page = context.new_page()
        page.set_default_timeout(TIMEOUT_MS)
        page.on("pageerror", lambda error: faults.append(str(error)))
        # Chromium also logs each refused call, which some of these tabs expect.
        page.on("console", lambda m: None if "Failed to load" in m.text else faults.append(m.text))
        page.on("request", lambda r: None if r.url.startswith(home) else faults.append(r.url))
        response = page.goto(home)
        assert response and "default-src 'none'" in response.headers["content-security-policy"]
        yield page
        expect(page.locator("main :is(img, script, u), #identity img")).to_have_count(0)
    require(not faults, f"{what} {faults or ''}")


def look_up_markup(page: Page, reference: Node) -> None:
    page.get_by_label("Where a URL lives").fill(MARKUP_URL)
    page.keyboard.press("Enter")
    answer = reference.api(f"/v1/explain?{urlencode({'url': MARKUP_URL})}")
    assert "%3Cscript%3E" in answer["key"] and "&lt;u&gt;" in answer["key"]
    assert len(answer["tree"]) == 3
    expect(page.locator("#tree code")).to_have_text(answer["key"])
    for seat in answer["tree"]:
        chip = page.locator(f"#tree [data-position='{seat['position']}']")
        expect(chip).to_contain_text(seat["node"])
    expect(page.locator("#tree")).to_contain_text("copies on 0 of 3 nodes")


def without_a_token(page: Page, nodes: list[Node]) -> None:
    expect(page.locator("#ring circle")).to_have_count(3)
    for member in nodes[0].api("/v1/cluster")["members"]:
        row = page.locator("#members tr", has=page.get_by_text(member["name"], exact=True))
        expect(row).to_contain_text(f"{member['share']:.1%}")
    expect(page.locator("#members")).to_contain_text(MARKUP_ZONE)
    look_up_markup(page, nodes[0])
    page.reload()
    expect(page.locator("#url")).to_have_value(MARKUP_URL)

    page.set_viewport_size({"width": 360, "height": 740})
    expect(page.locator("#tree .branches")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def under_load(page: Page, nodes: list[Node]) -> None:
    """All requests go to a node other than the page's, and cost the origin one fetch."""
    for _ in range(10):
        assert fetch(nodes[2].port, HOT_TARGET)[0].status == 200
    page.get_by_role("button", name=HOT_TARGET).press("Enter")
    key = nodes[0].api("/v1/hot")["urls"][0]["url"]
    expect(page.locator("#url")).to_have_value(key)
    expect(page.locator("#tree .chip.fresh", has_text=MARKUP_NAME).first).to_be_visible()
    expect(page.locator("[data-figure=offload]")).to_contain_text("90.0% since start")

    def one_of_three_has_all_the_load() -> bool:
        fetch(nodes[2].port, HOT_TARGET)
        figures = page.locator("#figures strong").all_inner_texts()
        return figures[1:] == ["100%", "100%", "3.00×"]

    wait_until("the figures show only hits on one node", one_of_three_has_all_the_load)
    expect(page.get_by_role("button", name=HOT_TARGET)).to_be_focused()


def with_a_token(page: Page, nodes: list[Node]) -> None:
    page.get_by_label("Admin token").fill("not the token")
    page.keyboard.press("Enter")
    expect(page.get_by_text("refused that token")).to_be_visible()
    expect(page.locator("main")).to_be_hidden()
    page.get_by_label("Admin token").fill(TOKEN)
    page.keyboard.press("Enter")
    look_up_markup(page, nodes[0])
    page.reload()
    expect(page.locator("#members")).to_be_visible()
    page.get_by_role("button", name="Forget token").click()
    expect(page.get_by_label("Admin token")).to_be_visible()


def in_a_zone(page: Page, node: Node) -> None:
    """The zone's tree, here one node, hangs below the root of the whole cluster."""
    page.get_by_label("Where a URL lives").fill("/a")
    page.keyboard.press("Enter")
    expect(page.locator("#tree code")).to_contain_text("/a")
    root = node.api("/v1/explain?url=/a")["root"]
    chips = [f"{root}root", f"{MARKUP_NAME}root in {MARKUP_ZONE}"]
    expect(page.locator("#tree .branches .chip")).to_have_text(chips)


def while_hidden(page: Page) -> None:
    """Headless tabs are never hidden, so the page is only told that it is."""
    tell = """hidden => {
        Object.defineProperty(document, "hidden", { value: hidden, configurable: true });
        document.dispatchEvent(new Event("visibilitychange"));
    }"""
    expect(page.locator("#pulse")).to_have_text("live")
    page.evaluate(tell, True)
    polls: list[str] = []
    page.on("request", lambda request: polls.append(request.url))
    page.wait_for_timeout(7000)
    # One poll may have been under way.
    assert sum(url.endswith("/v1/cluster") for url in polls) <= 1, polls
    with page.expect_request("**/v1/cluster"):
        page.evaluate(tell, False)


def as_nodes_die(page: Page, nodes: list[Node]) -> None:
    expect(page.locator("#members tbody tr")).to_have_count(3)
    nodes[2].process.kill()
    expect(page.locator("#members tr", has_text=MARKUP_NAME)).to_contain_text("vanished")
    expect(page.locator("#warnings")).to_contain_text(f"{MARKUP_NAME} vanished")
    nodes[0].process.kill()
    expect(page.locator("#problem")).to_contain_text("unreachable")


def main() -> None:
    expect.set_options(timeout=TIMEOUT_MS)
    with Lab() as lab, sync_playwright() as playwright:
        nodes = start_cluster(lab, lab.nginx("expires 1h; return 200 hello;"))
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        with visit(browser, nodes[0], "the page shows members and a tree, markup as text") as page:
            without_a_token(page, nodes)
        with visit(browser, nodes[0], "ten requests make a URL hot; the figures follow") as page:
            under_load(page, nodes)
        with visit(browser, nodes[1], "the page asks for a token, and works with it") as page:
            with_a_token(page, nodes)
        with visit(browser, nodes[2], "a node in a zone shows the zone's tree") as page:
            in_a_zone(page, nodes[2])
        with visit(browser, nodes[0], "a hidden page stops polling") as page:
            while_hidden(page)
        with visit(browser, nodes[0], "the page tells of nodes that die") as page:
            as_nodes_die(page, nodes)


if __name__ == "__main__":
    main()
