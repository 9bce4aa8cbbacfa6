"""The layout of the source, and what a wheel of it holds."""

import ast
import graphlib
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.support.paths import ROOT

LAYERS = [
    ["base"],
    ["codec"],
    ["content", "transport"],
    ["client", "station"],
    ["analysis", "emulator"],
    ["captures"],
    ["cli"],
]
PACKAGES = sorted({path.parent.name for path in ROOT.glob("*/__init__.py")} - {"bench"})


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_run_one_way(package):
    depth = next(depth for depth, layer in enumerate(LAYERS) if package in layer)
    allowed = {package, *(name for layer in LAYERS[:depth] for name in layer)}
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert not (node.module or "").startswith("xorcast"), f"{path} should import relatively"
                if node.level == len(path.relative_to(ROOT).parts):
                    assert (node.module or node.names[0].name).partition(".")[0] in allowed, f"{path}:{node.lineno}"


def test_the_wheel_misses_no_source_file(tmp_path):
    for name in PACKAGES:
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    sources = {f"xorcast/{path.relative_to(tmp_path)}" for path in tmp_path.glob("*/**/*") if path.is_file()}
    build = "import setuptools.build_meta as backend; backend.build_wheel('dist')"
    subprocess.run([sys.executable, "-P", "-c", build], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next((tmp_path / "dist").iterdir())) as wheel:
        assert {name for name in wheel.namelist() if name.startswith("xorcast/")} == sources


def test_no_modules_import_each_other_in_a_circle():
    modules = {
        path.relative_to(ROOT).with_suffix(""): path for name in PACKAGES for path in (ROOT / name).rglob("*.py")
    }
    imports = {module: set() for module in modules}
    for module, path in modules.items():
        tree = ast.parse(path.read_text())
        for_types = [
            node for node in tree.body if isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test)
        ]
        for node in (node for top in tree.body if top not in for_types for node in ast.walk(top)):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = module.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                imports[module] |= {base, *(base / alias.name for alias in node.names)} & modules.keys()
    graphlib.TopologicalSorter(imports).prepare()  # It raises an error that names the circle.
