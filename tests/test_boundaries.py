"""No part of the package reads another part's underscored modules or attributes."""

import ast

import jax
import pytest
from jax.extend import core

from tests.processes import ROOT

PACKAGE = ROOT / "optax_adasgd"
PARTS = sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))
# Their underscore only keeps them apart from the fields of a named tuple.
NAMED_TUPLE = {"_asdict", "_fields", "_make", "_replace"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined_in(nodes):
    for node in nodes:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.attr


def trespasses(part, sources):
    nodes = [node for source in sources for node in ast.walk(ast.parse(source))]
    own = NAMED_TUPLE | set(defined_in(nodes))
    for node in nodes:
        if isinstance(node, ast.Attribute):
            if is_private(node.attr) and node.attr not in own:
                yield node.attr
        elif isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for path in (prefix + alias.name for alias in node.names):
                package, *rest = path.split(".")
                is_foreign = package == "optax_adasgd" and rest[:1] != [part]
                if is_foreign and any(map(is_private, rest[1:])):
                    yield path


@pytest.mark.parametrize("part", PARTS)
def test_a_part_reads_only_plain_names_of_the_others(part):
    sources = [path.read_text("utf-8") for path in (PACKAGE / part).rglob("*.py")]
    assert list(trespasses(part, sources)) == []


@pytest.mark.parametrize(
    "source",
    [
        "problem._rows",
        "from optax_adasgd.problems._problem import Problem",
        "from optax_adasgd.problems import _trees",
        "import optax_adasgd.problems._trees",
    ],
)
def test_a_trespass_is_noticed(source):
    assert len(list(trespasses("checks", [source]))) == 1


def undocumented(node, prefix=""):
    for child in node.body:
        if isinstance(child, ast.FunctionDef | ast.ClassDef) and child.name[:2] != "__":
            if ast.get_docstring(child) is None:
                yield prefix + child.name
            if isinstance(child, ast.ClassDef):
                yield from undocumented(child, f"{child.name}.")


@pytest.mark.parametrize("part", ["_jaxpr", "_engine", "montecarlo"])
def test_every_class_and_function_of_the_engine_has_a_docstring(part):
    trees = (ast.parse(x.read_text("utf-8")) for x in (PACKAGE / part).rglob("*.py"))
    assert [name for tree in trees for name in undocumented(tree)] == []


PRIMITIVES = {
    each.name
    for module in (jax.lax, core.primitives)
    for each in vars(module).values()
    if isinstance(each, core.Primitive)
} | {"pure_callback", "io_callback", "debug_callback", "debug_print"}
# Such names as "max" and "name" are words too, and need `.primitive` to mean more.
UNMISTAKABLE = {name for name in PRIMITIVES if "_" in name}


def primitives_named_in(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            is_of_lax = node.attr.endswith("_p") and "lax" in ast.unparse(node.value)
            if node.attr in ("primitive", "primitives", "eqns") or is_of_lax:
                yield node.attr
        elif isinstance(node, ast.Constant) and node.value in UNMISTAKABLE:
            yield node.value


def test_only_one_folder_names_a_primitive():
    naming = {
        path.relative_to(PACKAGE).parts[0]
        for path in PACKAGE.rglob("*.py")
        if any(primitives_named_in(path.read_text("utf-8")))
    }
    assert naming == {"_jaxpr"}


@pytest.mark.parametrize(
    "source", ["e.primitive.name == 'cond'", "jax.lax.mul_p", "x = 'dot_general'"]
)
def test_a_named_primitive_is_noticed(source):
    assert any(primitives_named_in(source))
