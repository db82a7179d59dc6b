"""Digests of a function's code: of its bytecode, and of its source, which also holds on another Python."""

import ast
import dis
import functools
import hashlib
import linecache
import sys
import types
from collections.abc import Iterator
from typing import Any


def digest(data: str | bytes) -> str:
    return hashlib.sha256(data.encode(errors="replace") if isinstance(data, str) else data).hexdigest()[:24]


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


@functools.lru_cache(maxsize=1024)
def read_code(code: types.CodeType, filename: str) -> tuple[str, list[str], list[str]]:
    """A function's summary, the globals it reads, and all the names it uses."""
    listing: list[Any] = []
    global_names: set[str] = set()
    all_names: set[str] = set()
    for block in _nested(code):
        all_names.update(block.co_names)
        listing.append((block.co_argcount, block.co_varnames, block.co_exceptiontable))
        for instruction in dis.get_instructions(block):
            argument = instruction.argval
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                global_names.add(argument)
            elif instruction.opname == "KW_NAMES" and instruction.arg is not None:
                argument = block.co_consts[instruction.arg]
            elif isinstance(argument, types.CodeType):
                argument = argument.co_name
            elif isinstance(argument, frozenset):
                argument = sorted(map(repr, argument))
            listing.append((instruction.opname, argument))
    summary = f"code {sys.implementation.cache_tag} {digest(repr(listing))} {_source_digest(code, filename)}"
    return summary, sorted(global_names), sorted(all_names)


def _source_digest(code: types.CodeType, filename: str) -> str:
    """A digest of the syntax tree without comments, layout or docstring; empty if there is no source."""
    try:
        tree = ast.parse("".join(linecache.getlines(filename)))
    except (SyntaxError, ValueError):
        return ""
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Lambda) and node.lineno == code.co_firstlineno:
            found.append(_plain([node.args, node.body]))
        elif isinstance(node, ast.FunctionDef) and _first_line(node) == code.co_firstlineno:
            found.append(_plain([node.args, node.body[ast.get_docstring(node) is not None :]]))
    return digest(repr(found)) if found else ""


def _first_line(node: ast.FunctionDef) -> int:
    return node.decorator_list[0].lineno if node.decorator_list else node.lineno


def _plain(node: Any) -> Any:
    """A syntax tree as lists, without the empty fields that newer Pythons add."""
    if isinstance(node, ast.JoinedStr):
        # Python 3.12 pads format specifications with empty strings.
        return ["f", [_plain(x) for x in node.values if not (isinstance(x, ast.Constant) and x.value == "")]]
    if isinstance(node, ast.AST):
        fields = [(name, _plain(value)) for name, value in ast.iter_fields(node) if value not in (None, [])]
        return [type(node).__name__, fields]
    if isinstance(node, list):
        return [_plain(item) for item in node]
    return node
