"""The commands and settings of the image, Compose, Kubernetes and systemd, as local processes."""

from __future__ import annotations

import json
import re
import secrets
import shlex
import shutil
import socket
import subprocess
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from common import Prometheus, require
from hosts import Host, Network
from lab import REPOSITORY, Lab, fetch, listens, program, wait_until

DOCKER = REPOSITORY / "docker"
CLIENTS, ADMIN = 8080, 9080
SECRETS = {
    "TREERING_CLUSTER_SECRET": secrets.token_hex(32),
    "TREERING_ADMIN_TOKEN": secrets.token_hex(32),
}


@dataclass
class Image:
    environment: dict[str, str] = field(default_factory=dict)
    # The JSON arrays of ENTRYPOINT, CMD and HEALTHCHECK.
    commands: dict[str, list[str]] = field(default_factory=dict)


def read_image() -> Image:
    image = Image()
    for line in (DOCKER / "Dockerfile").read_text().rpartition("\nFROM ")[2].splitlines():
        instruction, _, rest = line.partition(" ")
        if instruction == "ENV":
            name, value = rest.split("=", 1)
            image.environment[name] = value
        elif instruction in ("ENTRYPOINT", "CMD", "HEALTHCHECK"):
            image.commands[instruction] = json.loads(rest[rest.index("[") :])
    return image


def start_origin(host: Host) -> None:
    server = host.write("/etc/nginx/origin.conf", (DOCKER / "origin.conf").read_text())
    host.network.lab.nginx("", http=f"include {server};")


def require_one_cluster(what: str, hosts: list[Host]) -> None:
    whole = f'treering_views{{fingerprint="same"}} {len(hosts)}\n'.encode()
    wait_until(
        f"{what}: the views agree",
        lambda: all(whole in fetch(host.ports[ADMIN], "/metrics")[1] for host in hosts),
    )
    # No two of the origin's bodies are alike.
    target = f"/{secrets.token_hex(4)}"
    [body, *others] = {fetch(host.ports[CLIENTS], target)[1] for host in hosts}
    shared = body.startswith(b"origin fetch") and not others
    require(shared, f"{what}: {len(hosts)} nodes share one origin fetch")
    status = fetch(hosts[0].ports[ADMIN], "/v1/cluster")[0].status
    require(status == 401, f"{what}: the API needs its token")


def require_drain(what: str, process: subprocess.Popen[bytes], grace: int) -> None:
    process.terminate()
    require(process.wait(grace) == 0, f"{what}: SIGTERM ends a node with status 0")


def check_compose(lab: Lab) -> None:
    image, network = read_image(), Network(lab)
    text = (DOCKER / "compose.yaml").read_text()
    text = re.sub(r"\$\{(\w+):\?[^}]*\}", lambda name: SECRETS[name[1]], text)
    services = yaml.safe_load(text)["services"]
    for name, service in services.items():
        network.add(name, service.get("deploy", {}).get("replicas", 1))
    for name, service in services.items():
        for source, target, _ in (volume.split(":") for volume in service.get("volumes", [])):
            [host] = network.hosts[name]
            if (DOCKER / source).is_dir():
                shutil.copytree(DOCKER / source, host.path(target))
            else:
                host.write(target, (DOCKER / source).read_text())

    start_origin(network.hosts["origin"][0])
    cache, hosts = services["cache"], network.hosts["cache"] + network.hosts["edge"]
    environment = image.environment | cache["environment"]
    serve, health = (
        image.commands["ENTRYPOINT"] + image.commands["CMD"],
        image.commands["HEALTHCHECK"],
    )
    require(hosts[0].start(health, environment).wait() == 1, "Compose: no node, no health")
    processes = [
        host.start(serve, image.environment | services[name]["environment"])
        for name in ("cache", "edge")
        for host in network.hosts[name]
    ]
    wait_until(
        "the health checks pass",
        lambda: all(host.start(health, environment).wait() == 0 for host in hosts),
    )
    require_one_cluster("Compose", hosts)
    check_monitors(network, services["grafana"]["environment"])
    require("ports" not in cache, "Compose: no replica publishes a port")
    for name in ("edge", "prometheus"):
        published = [int(mapping.split(":")[-1]) for mapping in services[name]["ports"]]
        served = all(listens(network.hosts[name][0].ports[port]) for port in published)
        require(served, f"Compose: {name} listens on the ports that it publishes")
    require_drain("Compose", processes[0], int(cache["stop_grace_period"].removesuffix("s")))


def check_monitors(network: Network, grafana_environment: dict[str, str]) -> None:
    [host], [grafana] = network.hosts["prometheus"], network.hosts["grafana"]
    path = host.path("/etc/prometheus/prometheus.yml")
    subprocess.run([program("promtool"), "check", "config", path], check=True)
    config = yaml.safe_load(path.read_text())
    [job] = config["scrape_configs"]
    [discovery] = job.pop("dns_sd_configs")
    names = ",".join(f"{name}:{discovery['port']}" for name in discovery["names"])
    targets = host.localize(names).split(",")
    job["static_configs"] = [{"targets": targets}]
    path.write_text(yaml.safe_dump(config))
    prometheus = Prometheus(network.lab, path, host.ports[9090])
    prometheus.wait_for(
        f"sum(treering_ready) == {len(network.hosts['cache'] + network.hosts['edge'])}"
    )
    require(prometheus.api("rules")["groups"], "Compose: Prometheus scrapes, and has the alerts")

    def provisioned(kind: str) -> Any:
        file = grafana.path(f"/etc/grafana/provisioning/{kind}/treering.yaml")
        return yaml.safe_load(file.read_text())

    [source] = provisioned("datasources")["datasources"]
    require(
        grafana.localize(source["url"]) == f"http://127.0.0.1:{prometheus.port}"
        and source["jsonData"]["timeInterval"] == config["global"]["scrape_interval"],
        "Compose: Grafana's data source is that Prometheus",
    )
    [provider] = provisioned("dashboards")["providers"]
    home = grafana.path(grafana_environment["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
    found = grafana.path(provider["options"]["path"]).glob("*.json")
    require(home in found, "Compose: the dashboards are where Grafana looks")


def start_pod(host: Host, name: str, pod: Any, objects: Any) -> subprocess.Popen[bytes]:
    [container], image = pod["containers"], read_image()
    for mount in container["volumeMounts"]:
        [volume] = [volume for volume in pod["volumes"] if volume["name"] == mount["name"]]
        if "secret" in volume:
            files = objects["Secret", volume["secret"]["secretName"]]["stringData"]
        else:
            files = objects["ConfigMap", volume["configMap"]["name"]]["data"]
        for file, text in files.items():
            host.write(f"{mount['mountPath']}/{file}", text)
    fields = {"metadata.name": name, "status.podIP": "127.0.0.1"}
    own = {v["name"]: fields[v["valueFrom"]["fieldRef"]["fieldPath"]] for v in container["env"]}
    arguments = [re.sub(r"\$\((\w+)\)", lambda v: own[v[1]], word) for word in container["args"]]
    return host.start(image.commands["ENTRYPOINT"] + arguments, image.environment | own)


def passes_probes(host: Host, container: Any) -> bool:
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    probes = (container[kind]["httpGet"] for kind in ("livenessProbe", "readinessProbe"))
    return all(fetch(host.ports[ports[p["port"]]], p["path"])[0].status == 200 for p in probes)


def check_kubernetes(lab: Lab) -> None:
    files = (path.read_text() for path in (DOCKER / "kubernetes").glob("*.yaml"))
    documents = (document for text in files for document in yaml.safe_load_all(text))
    objects = {(one["kind"], one["metadata"]["name"]): one for one in documents}
    stateful = objects["StatefulSet", "treering"]["spec"]
    pod = stateful["template"]["spec"]
    headless = objects["Service", stateful["serviceName"]]["spec"]
    require(
        headless["publishNotReadyAddresses"]
        and headless["selector"] == stateful["template"]["metadata"]["labels"],
        "Kubernetes: the headless service finds pods before they are ready",
    )
    network = Network(lab)
    start_origin(network.add("origin")[0])
    hosts = network.add(stateful["serviceName"], stateful["replicas"])

    def start(index: int) -> subprocess.Popen[bytes]:
        return start_pod(hosts[index], f"treering-{index}", pod, objects)

    def wait_for_probes() -> None:
        container = pod["containers"][0]
        wait_until("probes pass", lambda: all(passes_probes(host, container) for host in hosts))

    require(start(0).wait(60) == 1, "Kubernetes: a secret that was not filled in is refused")
    secret = objects["Secret", "treering"]
    secret["stringData"] = {key: secrets.token_hex(32) for key in secret["stringData"]}
    processes = [start(index) for index in range(len(hosts))]
    wait_for_probes()
    require_one_cluster("Kubernetes", hosts)
    for index in reversed(range(len(hosts))):
        require_drain("Kubernetes", processes[index], pod["terminationGracePeriodSeconds"])
        start(index)
        wait_for_probes()
    require_one_cluster("Kubernetes, after a rolling restart", hosts)


def check_systemd(lab: Lab) -> None:
    text = (REPOSITORY / "config/treering.service").read_text()
    # It insists that the program exists, and tells of a misspelled key without failing.
    copy = lab.folder / "treering.service"
    copy.write_text(text.replace("/usr/local/bin/treering", lab.binary))
    sockets = shutil.copy(REPOSITORY / "config/treering.socket", lab.folder)
    command = [program("systemd-analyze"), "verify", str(copy), sockets]
    verify = subprocess.run(command, capture_output=True)
    faults = [line for line in verify.stderr.decode().splitlines() if "treering.s" in line]
    require(verify.returncode == 0 and not faults, "\n  ".join(["systemd: it verifies", *faults]))

    unit = defaultdict[str, list[str]](list)
    for key, value in re.findall(r"^(\w+)=(.*)", text + Path(sockets).read_text(), re.MULTILINE):
        unit[key].append(value)
    network = Network(lab)
    [origin] = network.add("origin.internal")
    origin.ports[3000] = origin.ports[8000]
    start_origin(origin)
    hosts = network.add("cache-1.internal") + network.add("cache-2.internal")
    for host in hosts:
        host.write("/etc/treering/treering.toml", (REPOSITORY / "config/cluster.toml").read_text())
    manager = lab.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    manager.bind(str(lab.folder / "notify"))
    manager.settimeout(60)
    activator = [program("systemd-socket-activate"), f"--setenv=NOTIFY_SOCKET={lab.folder}/notify"]
    activator += [f"--setenv={name}" for name in (*SECRETS, "TREERING_LOG")]
    activator += [f"--listen={hosts[0].localize(address)}" for address in unit["ListenStream"]]
    serve = shlex.split(unit["ExecStart"][0])
    processes = [hosts[0].start(serve, SECRETS, activator), hosts[1].start(serve, SECRETS)]
    wait_until("a connection starts the node", lambda: listens(hosts[0].ports[CLIENTS]))
    is_ready = unit["Type"] == ["notify"] and manager.recv(256) == b"READY=1\n"
    require(is_ready, "systemd: a node takes its socket, and says when it is ready")
    require_one_cluster("systemd", hosts)

    check, hang_up = unit["ExecReload"]
    require(hosts[0].start(shlex.split(check), SECRETS).wait() == 0, "systemd: the file checks")
    subprocess.run(shlex.split(hang_up.replace("$MAINPID", str(processes[0].pid))), check=True)
    require_one_cluster("systemd, after a reload", hosts)
    require_drain("systemd", processes[0], int(unit["TimeoutStopSec"][0]))


def main() -> None:
    for check in (check_compose, check_kubernetes, check_systemd):
        with Lab() as lab:
            check(lab)


if __name__ == "__main__":
    main()
