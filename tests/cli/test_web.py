"""The station's web page."""

import html
import http.client
import json

import psutil

from tests.support.browser import needs_chromium, render
from tests.support.programs import address_of, await_true, free_port, run, started
from tests.support.trees import make_tree

MARKUP = "<img src=x onerror=alert(1)>"


def request(port, path, method="GET", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request(method, path, headers=headers)
    with connection.getresponse() as response:
        return response.status, response.read()


def test_it_is_read_only_and_stays_on_loopback(tmp_path):
    port = free_port()
    with started(
        "station", make_tree(tmp_path / "source", {"f": b"1"}), "--port=0", "--pair", "--web", port
    ) as station:
        code = station.stdout.readline().partition("--code ")[2].split()[0]
        listening = [c.laddr for c in psutil.Process(station.pid).net_connections() if c.status == "LISTEN"]
        assert ("127.0.0.1", port) in listening
        assert request(port, "/")[0] == 200
        assert code.encode() not in request(port, "/state.json")[1]
        assert request(port, "/", "POST")[0] == 501
        assert request(port, "/../server.py")[0] == 404
        assert request(port, "/state.json", Host="rebound.example")[0] == 403


@needs_chromium
def test_a_browser_shows_trouble_first_and_names_as_text(tmp_path):
    port, source = free_port(), make_tree(tmp_path / "source", {"f": b"1"})
    with started("station", source, "--port=0", "--expect=fine,missing", "--max-wait=0", "--web", port) as station:
        address = address_of(station)
        run("client", address, "--into", tmp_path / "a", "--name=fine")
        run("client", address, "--into", tmp_path / "b", "--name", MARKUP, "--exec=false")
        await_true(lambda: "1 failed" in json.loads(request(port, "/state.json")[1])["totals"])
        page = render(f"http://127.0.0.1:{port}/", tmp_path / "profile")
    assert "<img" not in page
    assert "3 clients: 1 failed, 1 absent, 1 done" in page
    places = [page.index(f'"name">{html.escape(name)}<') for name in (MARKUP, "missing", "fine")]
    assert places == sorted(places)
    assert all(text in page for text in ("failed with status 1", "never seen", "Saved by coding", "release "))
