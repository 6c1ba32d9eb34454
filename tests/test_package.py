import ast
import graphlib
import importlib.util
import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import airig_jax as airig

PACKAGE = Path(airig.__file__).parent
LAYERS = {
    **dict.fromkeys(["_app", "estimators", "__main__"], 1),
    "_storage": 2,
    **dict.fromkeys(["_solve", "_baselines"], 3),
    "_incremental": 4,
    **dict.fromkeys(["_problem", "sets"], 5),
    "_tracing": 6,
}


def imported_modules(path, root=PACKAGE):
    package = ".".join(path.parent.relative_to(root.parent).parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_imports_point_downward():
    upward = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = LAYERS[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
        for module in imported_modules(path):
            root, part, *_ = *module.split("."), None
            # The package's own namespace spans the layers, so only the top one may use it.
            if root == "airig_jax" and LAYERS.get(part, 1) < layer:
                upward.append(f"{path.name} imports {module}")
    assert not upward


def imported_files(path, root):
    """The package's own, wherever in the file the import stands."""
    for module in imported_modules(path, root):
        name, *parts = module.split(".")
        places = (root.joinpath(*parts[:end]) for end in range(len(parts), -1, -1))
        files = (f for p in places for f in (p / "__init__.py", p.with_suffix(".py")))
        if name == root.name:
            yield next(file for file in files if file.exists())


def circle_in(root):
    """Among the files and folders that one folder holds. Any circle of files shows as such."""
    graph = graphlib.TopologicalSorter()
    for path in root.rglob("*.py"):
        for target in set(imported_files(path, root)) - {path}:
            chains = ([*reversed(file.parents), file] for file in (path, target))
            graph.add(*next((a, b) for a, b in zip(*chains, strict=False) if a != b))
    try:
        graph.prepare()
    except graphlib.CycleError as error:
        return {place.relative_to(root).as_posix() for place in error.args[1]}
    return set()


def test_no_file_and_no_folder_imports_in_a_circle():
    assert circle_in(PACKAGE) == set()


@pytest.mark.parametrize(
    ("closing", "circle"),
    [
        ("import os", set()),
        ("from . import second", {"inner/deep/first.py", "inner/deep/second.py"}),
        ("def f():\n    from ..loose import name", {"inner/deep", "inner/loose.py"}),
        ("if TYPE_CHECKING:\n    import sample.top", {"inner", "top.py"}),
    ],
)
def test_a_circle_is_found(closing, circle, tmp_path):
    sources = {
        "top.py": "from .inner import loose",
        "inner/loose.py": "from .deep.third import name",
        "inner/deep/first.py": closing,
        "inner/deep/second.py": "from .first import name",
        "inner/deep/third.py": "",
    }
    (tmp_path / "sample/inner/deep").mkdir(parents=True)
    for name, source in sources.items():
        (tmp_path / "sample" / name).write_text(source)
    assert circle_in(tmp_path / "sample") == circle


def test_importing_every_name_changes_no_setting_and_loads_no_application_library():
    script = """
import sys, jax
before = dict(jax.config.values)
from airig_jax import *
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"sklearn", "pandas", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_public_name_is_typed_and_documented():
    assert (PACKAGE / "py.typed").exists()
    for_type_checkers = re.findall(r"import (\w+) as \1", (PACKAGE / "__init__.py").read_text())
    assert sorted(for_type_checkers) == airig.__all__
    reference = (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in airig.__all__ if f"`{name}`" not in reference] == []
    assert [name for name in airig.__all__ if not has_written_docstring(name)] == []


def has_written_docstring(name):
    """`__doc__` would also count those that dataclasses and named tuples make up."""
    source = ast.parse(inspect.getsource(getattr(airig, name)))
    return bool(ast.get_docstring(source if name == "sets" else source.body[0]))


def test_the_types_in_public_signatures_are_public():
    def classes(hint):
        yield hint
        for part in hint if isinstance(hint, list) else typing.get_args(hint):
            yield from classes(part)

    public = [getattr(airig, name) for name in airig.__all__ if name != "sets"]
    # optax's own aliases hold names that only optax can resolve.
    known = {"ArrayTree": typing.Any}
    hints = [
        hint
        for each in public
        for k, hint in typing.get_type_hints(each, localns=known).items()
        if k[0] != "_"
    ]
    ours = {
        c for hint in hints for c in classes(hint) if "airig_jax" in getattr(c, "__module__", "")
    }
    assert airig.SolveState in ours and ours <= set(public)


def test_only_the_tracing_package_uses_jaxs_internals():
    internal = re.compile(r"jax\.(core|extend|interpreters|_src)\b|make_jaxpr")
    users = {
        path.parent.name
        for path in PACKAGE.rglob("*.py")
        if internal.search(path.read_text("utf-8"))
    }
    assert users == {"_tracing"}
