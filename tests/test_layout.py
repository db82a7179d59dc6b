"""Imports point one way, and the public names are the promised ones."""

import ast
from pathlib import Path

import pytest

import pymc_subset as pms

PACKAGE = Path(pms.__file__).parent
ROOMS = ["kernels", "estimation", "analysis", "simulators", "graphs", "distributions", "events", "model", "results"]
HEAVY = {"pymc", "pytensor", "arviz", "xarray", "pandas", "matplotlib"}
FORBIDDEN = {"kernels": HEAVY | {"scipy"}, "estimation": HEAVY, "analysis": HEAVY, "results": {"pymc", "pytensor"}}


def imports(room):
    for path in (PACKAGE / room).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("room", ROOMS)
def test_a_room_imports_only_those_before_it(room):
    found = list(imports(room))
    assert {parts[1] for parts in found if parts[0] == "pymc_subset"} <= set(ROOMS[: ROOMS.index(room) + 1])
    assert not {parts[0] for parts in found} & FORBIDDEN.get(room, set())


def test_every_public_name_is_in_the_api_page():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in pms.__all__ if f"pymc_subset.{name}\n" not in page] == []
