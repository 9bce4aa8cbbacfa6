"""Loads a page in Chromium."""

import os
import shutil
import subprocess

import pytest

from tests.support.programs import TIMEOUT_S

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
needs_chromium = pytest.mark.skipif(not CHROMIUM, reason="needs chromium")


def render(url, profile, *flags):
    """Return the page's markup once its script has run. The browser can resolve no name, so it reaches nothing else."""
    command = [
        CHROMIUM, "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
        "--disable-component-update", "--disable-sync", "--no-proxy-server", f"--user-data-dir={profile}",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--virtual-time-budget=1500", "--dump-dom",
        *(["--no-sandbox"] if os.geteuid() == 0 else []), *flags, url,
    ]  # fmt: skip
    return subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT_S, check=True).stdout
