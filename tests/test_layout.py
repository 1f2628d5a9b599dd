"""A folder can be taken in at a glance, and a class's name means one thing."""

import ast
from collections import Counter, defaultdict

from tests.support import ROOT

MOST_MODULES = 20  # with __init__.py
MODULES = [*sorted(ROOT.glob("locodet/**/*.py")), *sorted(ROOT.glob("pretrain/**/*.py"))]


def test_no_folder_has_too_many_modules():
    sizes = Counter(str(module.parent.relative_to(ROOT)) for module in MODULES)
    assert {"locodet", "pretrain"} <= sizes.keys()
    assert {folder: size for folder, size in sizes.items() if size > MOST_MODULES} == {}


def test_no_class_name_is_defined_twice():
    places = defaultdict(list)
    for module in MODULES:
        for node in ast.walk(ast.parse(module.read_bytes())):
            if isinstance(node, ast.ClassDef):
                places[node.name].append(f"{module.relative_to(ROOT)}:{node.lineno}")
    assert "UserError" in places
    repeated = [f"{name}: {', '.join(found)}" for name, found in places.items() if len(found) > 1]
    assert not repeated, "\n".join(repeated)
