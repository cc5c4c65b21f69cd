"""Prometheus scrapes a loaded cluster, and answers every query of the dashboards and alerts."""

from __future__ import annotations

import itertools
import json
import re
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import yaml
from common import Prometheus, require
from lab import REPOSITORY, Lab, Node, fetch, program

DASHBOARDS = REPOSITORY / "dashboards"
SELECTOR = re.compile(r"\b(?:treering|process)_\w+(?:\{[^}]*\})?")
ROUNDS = 100


def load(nodes: list[Node]) -> None:
    """A hot URL, cold ones, uncacheable ones and a purge."""
    for number in range(ROUNDS):
        for index, node in enumerate(nodes):
            for target in ("/object", f"/object?{index}-{number}", "/private"):
                if fetch(node.port, target)[0].status != 200:
                    sys.exit(f"{target} failed")
    for node in nodes:
        require(fetch(node.port, "/object", "PURGE")[0].status == 200, "a purge is confirmed")


def panels_of(dashboard: Any) -> list[Any]:
    """Those of a collapsed row too."""
    return [one for panel in dashboard["panels"] for one in (panel, *panel.get("panels", []))]


def faults_of_form(dashboard: Any) -> Iterator[str]:
    ids, taken = set(), set[tuple[int, int]]()
    for panel in panels_of(dashboard):
        title = panel["title"]
        x, y, width, height = (panel["gridPos"][key] for key in "xywh")
        cells = set(itertools.product(range(x, x + width), range(y, y + height)))
        if cells & taken or x + width > 24:
            yield f"{title}: overlaps another panel or the edge"
        if panel["id"] in ids:
            yield f"{title}: another panel has its id"
        ids.add(panel["id"])
        taken |= cells
        if panel["type"] == "row":
            continue
        if not (panel.get("description") and panel["fieldConfig"]["defaults"].get("unit")):
            yield f"{title}: needs a description and a unit"
        if panel["datasource"]["uid"] != "${datasource}":
            yield f"{title}: does not use the data source variable"


def interpolate(query: str, variables: dict[str, str]) -> str:
    return re.sub(r"\$(\w+)", lambda name: variables[name[1]], query)


def choose_variables(dashboard: Any, prometheus: Prometheus) -> dict[str, str]:
    """As Grafana does on opening a dashboard: the first value of each, or all."""
    chosen = {"__rate_interval": "5m"}
    for variable in dashboard["templating"]["list"]:
        if variable["type"] == "query":
            query = interpolate(variable["query"], chosen)
            selector, label = query.removeprefix("label_values(")[:-1].rsplit(", ", 1)
            values = prometheus.api(f"label/{label}/values", **{"match[]": selector})
            require(values, f"the variable {variable['name']} offers {values}")
            chosen[variable["name"]] = "|".join(values) if variable.get("includeAll") else values[0]
    return chosen


def faults_of_queries(dashboard: Any, prometheus: Prometheus) -> Iterator[str]:
    variables = choose_variables(dashboard, prometheus)
    for panel in panels_of(dashboard):
        for target in panel.get("targets", []):
            series = prometheus.series(interpolate(target["expr"], variables))
            if not series:
                yield f"{panel['title']}: no data from {target['expr']}"
            for label in re.findall(r"\{\{(\w+)\}\}", target["legendFormat"]):
                if not all(label in labels for labels in series):
                    yield f"{panel['title']}: the legend's label {label} is missing"


def check_dashboards(prometheus: Prometheus) -> None:
    for path in sorted(DASHBOARDS.glob("*.json")):
        dashboard = json.loads(path.read_text())
        faults = [*faults_of_form(dashboard), *faults_of_queries(dashboard, prometheus)]
        count = sum(len(panel.get("targets", [])) for panel in panels_of(dashboard))
        what = f"{path.name} is well-formed, and its {count} queries return data"
        require(count and not faults, "\n  ".join([what, *faults]))


def check_alerts(prometheus: Prometheus) -> None:
    """The unit tests make up their series, so they cannot tell that nodes really have them."""
    rules = [rule for group in prometheus.api("rules")["groups"] for rule in group["rules"]]
    selectors = {selector for rule in rules for selector in SELECTOR.findall(rule["query"])}
    unknown = [selector for selector in selectors if not prometheus.series(selector)]
    what = f"the alerts' {len(selectors)} selectors match series"
    require(selectors and not unknown, "\n  ".join([what, *unknown]))

    tests = yaml.safe_load((DASHBOARDS / "alerts-test.yaml").read_text())["tests"]
    cases = [case for test in tests for case in test["alert_rule_test"]]
    fired = {case["alertname"] for case in cases if case.get("exp_alerts")}
    require({rule["name"] for rule in rules} == fired, "each alert fires in some unit test")


def main() -> None:
    with Lab() as lab:
        origin = lab.nginx(
            "location / { expires 1h; return 200 public; }"
            "location /private { add_header Cache-Control no-store; return 200 private; }"
        )
        settings = ["purge.allow=127.0.0.1", "cluster.peer_timeout=20s"]
        file = "[[latency_class]]\nname = 'cold'\nprefix = '/object?0-'\nwithin = '50ms'"
        nodes = lab.cluster(origin, 3, settings, file=file)
        targets = [{"targets": [f"127.0.0.1:{node.admin}" for node in nodes]}]
        config = {
            "global": {"scrape_interval": "1s"},
            "rule_files": [str(DASHBOARDS / "alerts.yaml")],
            "scrape_configs": [{"job_name": "treering", "static_configs": targets}],
        }
        (lab.folder / "prometheus.yaml").write_text(yaml.safe_dump(config))
        prometheus = Prometheus(lab, lab.folder / "prometheus.yaml", lab.free_port())

        # A rate needs a sample from before the load, and one from after it.
        prometheus.wait_for("count(treering_build_info) == 3")
        load(nodes)
        prometheus.wait_for("sum(treering_purge_duration_seconds_count) == 3")

        for node in nodes:
            page = fetch(node.admin, "/metrics")[1]
            lint = subprocess.run([program("promtool"), "check", "metrics"], input=page)
            require(page and lint.returncode == 0, "promtool check metrics is clean")
        check_dashboards(prometheus)
        check_alerts(prometheus)


if __name__ == "__main__":
    main()
