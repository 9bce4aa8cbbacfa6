"""Each piece of the cores' state has one owner."""

import ast

import pytest

from tests.support.paths import ROOT

CORE_FILES = sorted(ROOT.glob("*/core/**/*.py"))


def foreign_writes(source):
    """The lines that set or delete an attribute of anything but `self`, or an item of such an attribute."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load):
            while isinstance(node, ast.Subscript):
                node = node.value
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
                yield node.lineno


def test_the_cores_change_other_objects_only_through_methods():
    assert {path.relative_to(ROOT).parts[0] for path in CORE_FILES} == {"client", "station"}
    writes = [f"{path.relative_to(ROOT)}:{line}" for path in CORE_FILES for line in foreign_writes(path.read_text())]
    assert writes == []


@pytest.mark.parametrize("line", ["member.seen = 0", "self.path.mark += 1", "a, b.c = 1, 2", "del owner.claims[0]"])
def test_a_foreign_write_is_found(line):
    assert list(foreign_writes(line)) == [1]
