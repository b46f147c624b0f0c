"""The files under deploy/, checked by the tools that read them. No container is run."""

import configparser
import http.client
import json
import os
import re
import shutil
import subprocess
import sys
import time
import tomllib
from contextlib import ExitStack, suppress
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families
from running import COMMAND, free_ports

from pipeline.config.schema import load_config
from pipeline.network.bridge_health import BridgeHealth
from pipeline.service.metrics import Metrics

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
RULES = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"][0]["rules"]
PANELS = json.loads((DEPLOY / "grafana/dashboards/spherewatch.json").read_text())["panels"]
QUERIES = [target["expr"] for panel in PANELS for target in panel["targets"]]


def tool(name):
    if (path := shutil.which(name)) is None:
        (pytest.fail if "CI" in os.environ else pytest.skip)(
            f"there is no {name} on PATH; .ci/run shows how to get it"
        )
    return path


def check(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def families():
    return list(text_string_to_metric_families(generate_latest(Metrics(["T1"]).registry).decode()))


def test_promtool_accepts_the_configuration_and_each_alert_fires_when_it_should():
    check(tool("promtool"), "check", "config", DEPLOY / "prometheus/prometheus.yml")
    check(tool("promtool"), "test", "rules", cases := DEPLOY / "prometheus/alerts.test.yml")
    assert set(re.findall(r'alertname="(\w+)"', cases.read_text())) == {
        rule["alert"] for rule in RULES
    }


def test_every_metric_and_label_value_that_is_named_exists():
    sender = SimpleNamespace(sent=0, problem="", waiting_s=0.0)
    of_bridge = BridgeHealth(sender, str).collect()
    samples = [sample for family in (*families(), *of_bridge) for sample in family.samples]
    for query in [*QUERIES, *(rule["expr"] for rule in RULES)]:
        for name, selector in re.findall(r"\b((?:spherewatch|process)_\w+)(\{.*?\})?", query):
            series = [sample.labels for sample in samples if sample.name == name]
            assert series, name
            for label, values in re.findall(r'(\w+)=~?"(.*?)"', selector):
                if label not in ("job", "instance"):
                    assert set(values.split("|")) <= {labels[label] for labels in series}, query


def test_the_manual_has_every_metric_and_the_runbook_every_alert():
    manual, runbook = (
        (ROOT / "docs" / name).read_text() for name in ("operation.md", "runbook.md")
    )
    table = manual.partition("## Metrics")[2].partition("\n## ")[0]
    listed = {
        name
        for row in re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
        for name in re.findall(r"`(\w+)", row)
    }
    names = {family.name + "_total" * (family.type == "counter") for family in families()}
    assert listed == {
        name.removeprefix("spherewatch_") for name in names if name.startswith("spherewatch_")
    }
    assert re.findall(r"^### (\w+)", runbook, re.MULTILINE) == [rule["alert"] for rule in RULES]


def test_the_compose_file_is_valid():
    check(tool("docker-compose"), "--profile", "network", "config", "--quiet", cwd=ROOT)


def test_the_containers_publish_on_loopback_only_and_find_their_files():
    for service in COMPOSE.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert all(
            (ROOT / mount.split(":")[0]).is_dir()
            for mount in service["volumes"]
            if mount.startswith(".")
        )
    assert [name for name, service in COMPOSE.items() if "profiles" in service] == [
        "second",
        "coincide",
    ]
    for name in ("service", "second"):
        config = load_config(DEPLOY / "compose" / Path(COMPOSE[name]["command"][1]).name)
        assert any(
            mount.endswith(f":{config.output.state_dir}") for mount in COMPOSE[name]["volumes"]
        )

    provisioning = DEPLOY / "grafana/provisioning"
    [source] = yaml.safe_load((provisioning / "datasources/prometheus.yml").read_text())[
        "datasources"
    ]
    [provider] = yaml.safe_load((provisioning / "dashboards/spherewatch.yml").read_text())[
        "providers"
    ]
    assert {panel["datasource"]["uid"] for panel in PANELS} == {source["uid"]}
    assert (
        f"./deploy/grafana/dashboards:{provider['options']['path']}:ro"
        in COMPOSE["grafana"]["volumes"]
    )

    dockerfile = (DEPLOY / "Dockerfile").read_text()
    sent = (ROOT / ".dockerignore").read_text().split()
    assert int(re.findall(r"^USER (\d+)$", dockerfile, re.MULTILINE)[-1]) > 0
    for name in " ".join(re.findall(r"^COPY (?!--)(.*) \S+$", dockerfile, re.MULTILINE)).split():
        assert (ROOT / name).exists() and f"!{name}" in sent


def test_the_image_pins_every_dependency_at_a_version_that_the_project_allows():
    assert "--constraint /source/constraints.txt" in (DEPLOY / "Dockerfile").read_text()
    lines = (DEPLOY / "constraints.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = project["dependencies"] + extras["skymap"] + extras["alerts"]
    for requirement in map(Requirement, wanted):
        if requirement.name != project["name"]:
            assert pins[canonicalize_name(requirement.name)] in requirement.specifier

    lowest = check(sys.executable, DEPLOY / "pins.py", "lowest").split()
    assert lowest == [text.replace(">=", "==") for text in project["dependencies"]]


def test_systemd_accepts_the_unit(tmp_path):
    text = (DEPLOY / "spherewatch.service").read_text()
    (unit := tmp_path / "spherewatch.service").write_text(
        text.replace("/opt/spherewatch/bin/spherewatch", COMMAND)
    )
    # A misspelt key only warns.
    assert "spherewatch.service" not in check(tool("systemd-analyze"), "verify", unit)
    (settings := configparser.ConfigParser()).read_string(text)
    assert (settings["Service"]["User"], settings["Service"]["Restart"]) == (
        "spherewatch",
        "always",
    )


def get(port, route, **query):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    try:
        connection.request("GET", f"{route}?{urlencode(query)}")
        reply = connection.getresponse()
        body = reply.read()
        assert reply.status in (200, 503), body
        return json.loads(body)["data"] if reply.status == 200 else None
    finally:
        connection.close()


@pytest.mark.system
def test_the_composed_commands_work_together_and_prometheus_scrapes_them(tmp_path):
    """The containers' own commands and files, with their hosts and folders moved to loopback and
    `tmp_path`.
    """
    prometheus = tool("prometheus")
    hosts = {"antenna.toml": "service", "second.toml": "second"}
    places = ["simulator:5550", "simulator:5551", "prometheus:9090"]
    places += [f"{host}:{port}" for host in hosts.values() for port in (5560, 5561, 9464)]
    ports = dict(zip(places, free_ports(len(places)), strict=True))

    def moved(text, host):
        text = text.replace("0.0.0.0:", f"{host}:").replace("/etc/spherewatch", str(tmp_path))
        text = text.replace("/var/lib/spherewatch", str(tmp_path / host))
        return re.sub("|".join(places), lambda place: f"127.0.0.1:{ports[place[0]]}", text)

    for path in [*(DEPLOY / "compose").iterdir(), *(DEPLOY / "prometheus").iterdir()]:
        (tmp_path / path.name).write_text(
            moved(path.read_text(), hosts.get(path.name, "simulator"))
        )
    settings = yaml.safe_load((tmp_path / "prometheus.yml").read_text())
    settings["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    [lookup] = settings["scrape_configs"][0].pop("dns_sd_configs")
    second = moved(f"{lookup['names'][0]}:{lookup['port']}", "")
    settings["scrape_configs"][0]["static_configs"].append({"targets": [second]})
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(settings))
    (tmp_path / "coincide").mkdir()
    out = tmp_path / "coincide/coincidences.jsonl"
    web = ports["prometheus:9090"]

    commands = {
        name: [COMMAND, *COMPOSE[name]["command"]] for name in ("service", "second", "coincide")
    }
    commands["simulator"] = [*COMPOSE["simulator"]["entrypoint"], "--wait", "--speed", "10"]
    commands["prometheus"] = [
        prometheus,
        "--config.file=prometheus.yml",
        "--web.listen-address=prometheus:9090",
    ]
    environment = os.environ | {"PATH": f"{Path(COMMAND).parent}:{os.environ['PATH']}"}
    with ExitStack() as stack:
        processes = []
        for name, command in commands.items():
            words = [moved(word, name) for word in command]
            processes.append(
                stack.enter_context(subprocess.Popen(words, cwd=tmp_path, env=environment))
            )
            stack.callback(processes[-1].terminate)

        def until(condition):
            deadline = time.monotonic() + 120
            while (
                all(process.poll() is None for process in processes) and time.monotonic() < deadline
            ):
                with suppress(ConnectionError):
                    if value := condition():
                        return value
                time.sleep(0.1)
            pytest.fail(f"exit statuses: {[process.poll() for process in processes]}")

        def ask(query):
            return (get(web, "/api/v1/query", query=query) or {}).get("result")

        def rules():
            return get(web, "/api/v1/rules")["groups"][0]["rules"]

        until(lambda: out.exists() and out.read_text().endswith("\n"))
        assert json.loads(out.read_text().splitlines()[0])["antennas"] == ["S1", "M1"]
        until(
            lambda: ask(
                'count(rate(spherewatch_live_seconds_total{job="spherewatch"}[1m]) > 0) == 2'
            )
        )
        until(lambda: [rule["health"] for rule in rules()] == ["ok"] * len(RULES))
        for query in QUERIES:
            query = query.replace("$instance", moved("service:9464", "")).replace(
                "$__rate_interval", "1m"
            )
            assert ask(query), query

        [probe] = re.findall(r"^ +CMD (\[.*)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)
        check(*json.loads(moved(probe.replace("127.0.0.1:", "service:"), "")), env=environment)
    assert [process.returncode for process in processes] == [0] * len(commands)
