"""Every package that installing xorcast brings is on the page of licences, so someone has looked inside it."""

import re
import tomllib
from importlib import metadata

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support.paths import ROOT


def runtime_dependencies():
    """Those that pyproject.toml names, and all that their installed versions need on this platform."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pending, seen = [(line, "") for line in project["dependencies"]], set()
    while pending:
        line, parent_extra = pending.pop()
        requirement = Requirement(line)
        if requirement.marker and not requirement.marker.evaluate({"extra": parent_extra}):
            continue
        name = canonicalize_name(requirement.name)
        for extra in ("", *requirement.extras):
            if (name, extra) not in seen:
                seen.add((name, extra))
                pending += [(needed, extra) for needed in metadata.requires(name) or []]
    return {name for name, _ in seen}


def test_every_runtime_dependency_is_on_the_page_of_licences():
    first_cells = re.findall(r"^\|([^|]+)\|", (ROOT / "docs/licences.md").read_text(), re.MULTILINE)
    listed = {canonicalize_name(name) for cell in first_cells for name in re.findall(r"`([^`]+)`", cell)}
    missing = runtime_dependencies() - listed
    assert not missing, f"read the licences inside the wheels of {sorted(missing)}, and add them to docs/licences.md"
