import ast

import pytest

from tests import surface
from tests.support.needs import ROOT


@pytest.mark.slow
def test_the_public_surface_is_the_one_on_record():
    saved, found = set(surface.SAVED.read_text().splitlines()), set(surface.surface())
    lost = [line for line in sorted(saved - found) if not surface.holds(line, found)]
    assert lost == [], "programs depend on these: keep them working"
    assert sorted(found - saved) == [], "if these are meant to be public: python -m tests.surface"


@pytest.mark.slow
def test_the_runtime_never_imports_services_or_hardware():
    # import-linter sees those folders under their own names, and so cannot check this.
    imported = set()
    for path in (ROOT / "dssp").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                imported |= {prefix + alias.name for alias in node.names}
    assert "dssp.core.node.node.Node" in imported
    assert [name for name in imported if name.startswith(("dssp.services", "dssp.hardware"))] == []
