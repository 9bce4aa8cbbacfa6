"""`xorcast emulate`."""

import csv

import pytest
from distributed import LocalCluster
from xorcast.analysis import Traffic
from xorcast.emulator import emulate

from tests.cli.test_analysis_commands import is_picture, record
from tests.support.paths import FORMATS
from tests.support.programs import assert_refused, run

PAPER = ["--users=3", "--cache-probability=0.5"]


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_a_run_is_the_same_as_in_python():
    printed = record("emulate", *PAPER, "--packets=200", "--channel=2: loss 30%", "--loss=0.05", "--seed=3")
    expected = emulate(Traffic.experiment(3, 0.5), packets=200, channel={"2": "loss 30%", "*": "loss 5%"}, seed=3)
    assert (printed["duration_s"], printed["users"]) == (expected.duration_s, [vars(user) for user in expected.users])


def test_flags_override_a_files_channels_and_names_stay_text_in_the_log(tmp_path):
    flows = "".join(f'[[flow]]\nwanted_by = "{name}"\nrate = 1\n' for name in ("=a", "b"))
    (tmp_path / "flows.toml").write_text(flows + '[channel]\n"*" = "loss trace lost"\n')
    (tmp_path / "lost").write_text("0\n0\n1\n")
    flags = "--rate=0.6", "--slots=200", "--channel=b: delay 1ms", "--log", tmp_path / "log.csv"
    users = record("emulate", tmp_path / "flows.toml", *flags)["users"]
    assert [user["lost"] / user["sent"] for user in users] == pytest.approx([1 / 3, 0], abs=0.01)
    rows = rows_of(tmp_path / "log.csv")
    assert list(rows[0]) == ["packet", "user", "arrived_s", "delivered_s", "via", "sends"]
    assert {row["user"] for row in rows} == {"'=a", "b"}
    assert 0 < sum(row["delivered_s"] == "" for row in rows) == len(rows) - sum(user["delivered"] for user in users)


def test_a_sweep_writes_a_table_a_plot_and_a_csv_file_and_is_the_same_on_dask(tmp_path):
    command = "emulate", *PAPER, "--rate=0.2,0.5", "--policy=ratio,uncoded", "--slots=120", "--seeds=2"
    text = run(*command, "--plot", tmp_path / "plot.png", "--csv", tmp_path / "runs.csv").stdout
    assert max(map(len, text.splitlines())) <= 80
    assert is_picture(tmp_path / "plot.png")
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        runs = record(*command, "--scheduler", cluster.scheduler_address)["runs"]
    rows = [(row["policy"], float(row["rate"]), float(row["mean_backlog"])) for row in rows_of(tmp_path / "runs.csv")]
    assert rows == [(run["policy"], run["rate"], run["mean_backlog"]) for run in runs]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("session-1.pcapng --bits 8", "leave out --bits"),
        ("session-1.pcapng --channel 7:", "names the user '7'"),
        ("session-1.pcapng --log session-1.pcapng", "overwrite the input"),
        ("traffic-1.toml --packets 5 --seeds 2 --log /dev/null", "--log is for one run"),
        ("--source . --users 2 --rate 1", "leave out --rate"),
    ],
)
def test_a_flag_that_cannot_apply_is_refused(arguments, cause):
    assert_refused(run("emulate", *arguments.split(), cwd=FORMATS), 2, cause)
