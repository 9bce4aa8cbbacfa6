"""The files under docker/, without an engine: read for mistakes, and their commands run on namespaces."""

import configparser
import os
import shlex
import shutil

import pytest
import yaml
from xorcast.transport.mqtt.embedded import CONNECTIONS_MAX

from bench.lan import INTERFACE, Lan
from tests.cli.test_lan import needs_lan, start
from tests.project.test_docs import assert_flags_exist
from tests.support.paths import ROOT
from tests.support.programs import XORCAST, ended
from tests.transport.crypto.test_keys import needs_mosquitto

DOCKER = ROOT / "docker"
SERVICES = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"]


def test_the_image_has_two_stages_and_does_not_run_as_root():
    lines = [line.split() for line in (DOCKER / "Dockerfile").read_text().splitlines() if line[:1].isalpha()]
    assert {line[0] for line in lines} <= {"FROM", "COPY", "RUN", "ENV", "USER", "WORKDIR", "CMD"}
    assert [line[0] for line in lines].count("FROM") == 2
    assert [line[1] for line in lines if line[0] == "USER"] == ["1000"]
    for service in SERVICES.values():
        assert set(service.get("depends_on", {})) <= set(SERVICES)
        if build := service.get("build"):
            assert (DOCKER / build["context"] / build["dockerfile"]).is_file()


@pytest.mark.parametrize("path", sorted(DOCKER.glob("*.service")), ids=lambda path: path.stem)
def test_the_systemd_units_use_real_flags_a_fixed_user_and_enough_descriptors(path):
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(path)
    assert_flags_exist(shlex.split(unit["Service"]["ExecStart"]))
    # A dynamic user hides the files under /var/lib/private, and makes all other folders read-only.
    assert "DynamicUser" not in unit["Service"]
    assert int(unit["Service"]["LimitNOFILE"]) > 2 * CONNECTIONS_MAX


@needs_lan
@needs_mosquitto
def test_the_compose_files_commands_run_on_namespaces(tmp_path):
    (tmp_path / "data").mkdir()
    shutil.copytree(DOCKER, tmp_path / "docker")
    script = 'mount --bind "$0/data" /srv; mount --bind "$0/docker" /mnt; mount --bind "$0/hosts" /etc/hosts; exec "$@"'
    with Lan(4) as lan:
        hosts = dict(zip(["station", "broker", "alice", "bob", "carol"], lan.hosts, strict=True))
        (tmp_path / "hosts").write_text(f"{lan.address(1)} broker\n")
        lan.station.sh(f"ip link set {INTERFACE} down; ip link set {INTERFACE} name eth0 up")

        def up(name):
            path = f"PATH={XORCAST.parent}:{os.environ['PATH']}"
            container = "env", path, "unshare", "--mount", "sh", "-ec", script, tmp_path
            return start(hosts.get(name, lan.switch), *container, *shlex.split(SERVICES[name]["command"]))

        up("broker")
        assert ended(up("prepare")).returncode == 0
        assert [ended(process).returncode for process in [*map(up, SERVICES["verify"]["depends_on"])]] == [0] * 4
        result = ended(up("verify"))
    assert result.returncode == 0
    assert int(result.stdout.partition("took ")[2].partition("%")[0]) < 50
