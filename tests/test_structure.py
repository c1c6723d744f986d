"""The rules of docs/architecture.md that a program can check, read from the source without running it."""

import ast
import collections
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]

#: A part may import those before it. ``__init__`` gathers the public names, which the last two use.
PARTS = [
    *("support", "compiled", "geometry", "linalg", "kernels", "products", "estimators", "hodlr"),
    *("multiscale", "validation", "gp", "io", "_plots", "jax", "__init__", "_precompile", "__main__"),
]
#: The formats do not know each other, and validation knows neither.
KEPT_APART = [("multiscale", "hodlr"), ("validation", "hodlr"), ("validation", "multiscale")]


def parsed(*folders):
    paths = sorted(path for folder in folders for path in (ROOT / folder).rglob("*.py"))
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text(encoding="utf-8"))
        for path in paths
    }


MODULES = parsed("hodlrkit")


def nodes(tree, *kinds):
    return [node for node in ast.walk(tree) if isinstance(node, kinds)]


def imports(tree):
    """The package's modules that a module imports anywhere: also inside a function, or only for types."""
    names = [alias.name for node in nodes(tree, ast.Import) for alias in node.names]
    for node in nodes(tree, ast.ImportFrom):
        assert node.level == 0, "Imports are absolute."
        members = [f"{node.module}.{alias.name}" for alias in node.names]
        names += [each if {each, f"{each}.__init__"} & MODULES.keys() else node.module for each in members]
    return {each for name in names for each in (name, f"{name}.__init__") if each in MODULES}


def part_of(module):
    return module.split(".")[1]


def may_import(part, other):
    return PARTS.index(other) <= PARTS.index(part) and (part, other) not in KEPT_APART


def test_each_part_imports_only_those_before_it():
    pairs = [(module, other) for module, tree in MODULES.items() for other in imports(tree)]
    assert len(pairs) > len(MODULES)
    forbidden = [" imports ".join(pair) for pair in pairs if not may_import(*map(part_of, pair))]
    assert not forbidden, "\n".join(forbidden)


def test_no_imports_form_a_circle():
    graphlib.TopologicalSorter({name: imports(tree) for name, tree in MODULES.items()}).prepare()


def definitions(tree):
    """The names that a module and its classes define, but for hooks that only a library calls."""
    for node in tree.body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            if not re.match(r"overload|register", "".join(map(ast.unparse, node.decorator_list))):
                yield node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            yield from (name.id for name in nodes(node, ast.Name) if isinstance(name.ctx, ast.Store))
        if isinstance(node, ast.ClassDef) and not node.bases:
            yield from (member.name for member in node.body if isinstance(member, ast.FunctionDef))


def uses(tree):
    yield from (node.id for node in nodes(tree, ast.Name) if isinstance(node.ctx, ast.Load))
    yield from (node.attr for node in nodes(tree, ast.Attribute))
    yield from (node.name for node in nodes(tree, ast.alias) if node.asname)
    # As in ``getattr`` and ``__all__``.
    yield from (node.value for node in nodes(tree, ast.Constant) if isinstance(node.value, str))


def test_nothing_is_defined_and_never_used():
    # A job that compiles a loop does not show that the product needs it.
    used = {
        name for module, tree in MODULES.items() if not module.endswith("_precompile") for name in uses(tree)
    }
    # The manual names what is there for users.
    for page in (ROOT / "docs").glob("*.md"):
        used.update(re.findall(r"[`.](\w+)[`(]", page.read_text(encoding="utf-8")))
    unused = [
        f"{module}.{name}"
        for module, tree in MODULES.items()
        for name in definitions(tree)
        if name not in used and not name.startswith("__") and name not in uses(tree)
    ]
    assert not unused, "\n".join(unused)


def test_each_private_function_is_used_in_its_own_module():
    """The test above takes any use of the same name, in whatever module, for a use of this one."""
    unused = [
        f"{module}.{node.name}"
        for module, tree in MODULES.items()
        for node in tree.body
        if isinstance(node, ast.FunctionDef) and re.match("_[a-z]", node.name) and not node.decorator_list
        if node.name not in uses(tree)
    ]
    assert not unused, "\n".join(unused)


def test_each_class_name_means_one_thing():
    homes = collections.defaultdict(list)
    for module, tree in MODULES.items():
        for node in nodes(tree, ast.ClassDef):
            homes[node.name].append(module)
    assert {name: found for name, found in homes.items() if len(found) > 1 and name[0] != "_"} == {}
    assert {"Covariance", "Factor", "Function", "Goal"}.isdisjoint(homes)


def test_only_products_touch_the_fields_of_a_kernel_matrix():
    fields = {"_evaluator", "_coordinates", "_nugget", "_stationary", "_cluster", "_fft_product"}
    found = [
        f"{module}: {ast.unparse(node)}"
        for module, tree in MODULES.items()
        for node in nodes(tree, ast.Attribute)
        if node.attr in fields and ast.unparse(node.value) != "self" and part_of(module) != "products"
    ]
    assert not found, "\n".join(found)


def test_each_module_says_what_it_is_for():
    assert [module for module, tree in MODULES.items() if not ast.get_docstring(tree)] == []


def test_the_architecture_page_leads_to_each_algorithm():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"\| `([\w/]+)` \| `(\w+)` \|$", page, re.M)
    assert len(rows) > 20
    for module, name in rows:
        assert name in definitions(MODULES[f"hodlrkit.{module.replace('/', '.')}"]), (module, name)


def hidden_tolerances(tree):
    """The lines of comparisons that give atol and so seem strict, but keep the default rtol as well."""
    return [
        call.lineno
        for call in nodes(tree, ast.Call)
        if re.search(r"(allclose|isclose)$", ast.unparse(call.func))
        and "atol" in (keywords := {keyword.arg for keyword in call.keywords})
        and keywords.isdisjoint({"rtol", None})
        and len(call.args) < 3
    ]


def test_no_absolute_tolerance_hides_a_relative_one():
    assert hidden_tolerances(ast.parse("np.testing.assert_allclose(a, b, atol=1e-12)")) == [1]
    found = {module: hidden_tolerances(tree) for module, tree in parsed("tests").items()}
    assert {module: lines for module, lines in found.items() if lines} == {}
