"""What the linters cannot check of docs/architecture.md: imports form no cycle; contracts are public and typed."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
OURS = ("mam", "chains")
SOURCES = {
    path.relative_to(ROOT): ast.parse(path.read_text("utf-8"))
    for top in OURS
    for pattern in ("*.py", "*.pyi")
    for path in (ROOT / top).rglob(pattern)
}
NAMED_TUPLES = {"_replace", "_make", "_fields", "_asdict"}


def package_of(path):
    """Each folder of `chains` is a package, and so is `mam` as a whole."""
    top, folder, *_ = path.with_suffix("").parts
    return top if top == "mam" else f"chains.{folder}"


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLES


def defined_in(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Attribute | ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.attr if isinstance(node, ast.Attribute) else node.id


def private_uses(tree):
    """Those on any object but the one whose method this is."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and is_private(node.attr):
            if ast.unparse(node.value) not in ("self", "cls", "super()"):
                yield node.attr, node.lineno
        elif isinstance(node, ast.ImportFrom):
            yield from ((alias.name, node.lineno) for alias in node.names if is_private(alias.name))


@pytest.mark.parametrize("package", sorted({*map(package_of, SOURCES)}))
def test_no_private_name_of_another_package_is_used(package):
    own = {path: tree for path, tree in SOURCES.items() if package_of(path) == package}
    defined = {name for tree in own.values() for name in defined_in(tree)}
    foreign = [
        f"{path}:{line} {name}"
        for path, tree in own.items()
        for name, line in private_uses(tree)
        if name not in defined
    ]
    assert foreign == []


# Attributes of other libraries' objects and of Python's, which have no class to test for.
FOREIGN = {
    *("ccdf", "cdf", "dist", "name", "pmf", "ppf", "rvs", "support", "xk"),  # scipy.stats
    *("check_format", "toarray"),  # scipy.sparse
    *("axes", "dtype", "iloc", "items", "kind", "ndim", "shape", "size", "step", "tolist"),  # arrays and tables
    *("O_BINARY", "_fields", "_max_workers", "sched_getaffinity"),  # the standard library
}
TYPED = {"model", "policy", "result", "solved"}


def untyped_contracts(tree):
    """Probes for an attribute of our own, and models or results that are declared as Any."""
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Name("getattr" | "hasattr"), [_, ast.Constant(name), *_]):
                if name not in FOREIGN and not name.startswith("__"):
                    yield node.lineno, f"probes for {name}"
            case ast.arg(name, ast.Name("Any")) | ast.AnnAssign(ast.Name(name), ast.Name("Any")) if name in TYPED:
                yield node.lineno, f"{name} is Any"


def test_models_and_results_are_typed_and_never_probed():
    found = [f"{path}:{line} {what}" for path, tree in SOURCES.items() for line, what in untyped_contracts(tree)]
    assert found == []


@pytest.mark.parametrize(
    "text", ["hasattr(model, 'setup')", "getattr(part, 'modes', ())", "def solve(model: Any): ...", "result: Any"]
)
def test_a_planted_untyped_contract_is_found(text):
    assert len([*untyped_contracts(ast.parse(text))]) == 1


def module_of(path):
    return ".".join(path.with_suffix("").parts).removesuffix(".__init__")


def imported_names(path, tree):
    """In full, as in mam.finite.chain.MarkovChain, wherever in the tree the import stands."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = path.parts[: -node.level] if node.level else ()
            yield from (".".join(filter(None, [*package, node.module, alias.name])) for alias in node.names)


def import_cycle(sources):
    """Modules that import each other in a circle, or None. A stub counts as part of its package's __init__."""
    imports = {module_of(path): set() for path in sources}
    for path, tree in sources.items():
        for name in imported_names(path, tree):
            imports[module_of(path)].add(name if name in imports else name.rpartition(".")[0])
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def imports_in_functions(sources):
    return [
        f"{path}: {function.name} imports {name}"
        for path, tree in sources.items()
        for function in ast.walk(tree)
        if isinstance(function, ast.FunctionDef)
        for name in imported_names(path, function)
        if name.partition(".")[0] in OURS
    ]


def test_imports_form_no_cycle():
    assert import_cycle(SOURCES) is None


def test_no_function_imports_a_module_of_ours():
    assert imports_in_functions(SOURCES) == []


@pytest.mark.parametrize(
    ("path", "text"),
    [
        ("mam/a/one.py", "import mam.a.two"),
        ("mam/a/one.py", "def late():\n    from mam.a import two"),
        ("mam/a/one.py", "if TYPE_CHECKING:\n    from mam.a.two import Two"),
        ("mam/a/__init__.py", "from mam.a.two import Two"),
        ("mam/a/__init__.pyi", "from .two import Two as Two"),
        ("mam/a/__init__.pyi", "from . import two as two"),
    ],
)
def test_a_planted_cycle_is_found(path, text):
    texts = {"mam/a/__init__.py": "", "mam/a/one.py": "", "mam/a/two.py": "from mam.a import one, Name"}
    sources = {Path(name): ast.parse(each) for name, each in texts.items()}
    assert import_cycle(sources) is None
    assert "mam.a.two" in import_cycle(sources | {Path(path): ast.parse(text)})


def test_a_planted_import_in_a_function_is_found():
    sources = {Path("mam/one.py"): ast.parse("def late():\n    import pandas\n    from mam import two")}
    assert imports_in_functions(sources) == ["mam/one.py: late imports mam.two"]
