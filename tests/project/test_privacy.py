"""A name with an underscore belongs to its class, also where another module inherits from that class."""

import ast

import pytest

from tests.support.paths import ROOT

PACKAGES = [path.parent for path in ROOT.glob("*/__init__.py") if path.parent.name not in ("tests", "bench")]
# NamedTuple's methods have an underscore only to keep clear of field names.
TUPLE_METHODS = {"_replace", "_asdict", "_fields", "_make"}
# These extend a solver or a compiled loop from within. No class should be added.
EXEMPT_CLASSES = {"LosslessRegion", "LossyRegion", "LossyLoop"}


def modules_in(*folders):
    paths = (path for folder in folders for path in sorted(folder.rglob("*.py")))
    return {".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text()) for path in paths}


def private_attributes(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and is_private(node.attr):
            yield node


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in TUPLE_METHODS


def is_own(attribute):
    return ast.unparse(attribute.value) in ("self", "cls", "super()")


def private_names(cls):
    """The private members that a class defines, overrides or uses on itself."""
    names = {node.attr for node in private_attributes(cls) if is_own(node)}
    for node in cls.body:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            names.add(node.name)
        elif isinstance(node, ast.Assign):
            names.update(map(ast.unparse, node.targets))
        elif isinstance(node, ast.AnnAssign):
            names.add(ast.unparse(node.target))
    return set(filter(is_private, names))


def find_class(modules, module, name):
    """Follow a dotted name through imports. Return its module and its class, or None if it is not one of ours."""
    module = module if module in modules else f"{module}.__init__"
    first, _, rest = name.partition(".")
    for node in ast.walk(modules[module]) if module in modules else ():
        if isinstance(node, ast.ClassDef) and node.name == name:
            return module, node
        if isinstance(node, ast.ImportFrom) and node.level:
            source = module.split(".")[: -node.level] + ([node.module] if node.module else [])
            for alias in node.names:
                if (alias.asname or alias.name) == first:
                    *path, last = [*source, alias.name, *filter(None, [rest])]
                    return find_class(modules, ".".join(path), last)
    return None


def ancestors(modules, module, cls):
    for base in cls.bases:
        if found := find_class(modules, module, ast.unparse(base).partition("[")[0]):
            yield found
            yield from ancestors(modules, *found)


def inherited_uses(modules):
    """Each private member that a class shares with a base class of another module."""
    for module, tree in modules.items():
        for cls in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
            for base_module, base in ancestors(modules, module, cls):
                if base_module != module and cls.name not in EXEMPT_CLASSES:
                    for name in sorted(private_names(cls) & private_names(base)):
                        yield f"{module}.{cls.name} uses {base.name}.{name}"


def foreign_uses(modules):
    for module, tree in modules.items():
        for node in private_attributes(tree):
            if not is_own(node):
                yield f"{module}:{node.lineno} uses {ast.unparse(node)}"


def test_no_class_uses_a_private_member_of_a_base_from_another_module():
    modules = modules_in(*PACKAGES)
    assert "content.target.store" in modules
    assert list(inherited_uses(modules)) == []


def test_the_targets_use_no_private_member_of_another_object():
    assert list(foreign_uses(modules_in(ROOT / "content/target"))) == []


@pytest.mark.parametrize("header", ["from .a import A\nclass B(A):", "from . import a\nclass B(a.A[int]):"])
@pytest.mark.parametrize("body", ["def f(self): self._x", "def _x(self): ...", "def f(self): super()._x()", "_x = 1"])
def test_an_inherited_use_is_found(header, body):
    base = "class Top:\n def __init__(self): self._x = 0\nclass A(Top): ..."
    modules = {"p.a": ast.parse(base), "p.b": ast.parse(f"{header}\n {body}")}
    assert list(inherited_uses(modules)) == ["p.b.B uses Top._x"]


def test_a_foreign_use_is_found():
    assert list(foreign_uses({"m": ast.parse("self._own._other, row._replace")})) == ["m:1 uses self._own._other"]
