"""Describe a function by its code and everything it refers to, the same way in every process."""

import ast
import contextlib
import dis
import functools
import hashlib
import inspect
import linecache
import re
import site
import sys
import sysconfig
import types
from collections.abc import Container, Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

# From the name of each part, such as "solver -> settings['mesh']", to its digest. Keeping the parts apart
# lets an error say what changed, and lets a journal ignore the ones that the solver itself updates.
Fingerprint = dict[str, str]

_LIBRARY_FOLDERS = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    "<frozen",
)
# Objects of these packages are plumbing, whose state differs between processes and decides no answer.
_PLUMBING = re.compile(
    r"_?(abc|asyncio|concurrent|contextvars|ctypes|distributed|io|logging|multiprocessing|os|pymc|pytensor"
    r"|pymc_subset|pytest|queue|rich|socket|sqlite3|subprocess|tempfile|thread|threading|tqdm"
    r"|weakref)"
)
_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...))
_MOST_NAMED_ITEMS = 100
_DEEPEST = 40


def fingerprint(functions: Mapping[str, Any], needed: Container[str] | None = None) -> Fingerprint:
    """The parts of some named callables. Collections not `needed`, such as a long log, are skipped."""
    # A solver may itself be installed, and then its package is the user's code.
    walker = _Walker({_package(_innermost(function)) for function in functions.values()}, needed)
    return {part: text for name, value in functions.items() for part, text in walker.parts(name, value, 0)}


def differences(old: Fingerprint, new: Fingerprint) -> list[str]:
    """The parts that changed. One that came or went shows as a change in the part that holds it."""
    return [part for part in old if part in new and not _same(old[part], new[part])]


def label(parts: Fingerprint) -> str:
    """A short name for a whole fingerprint."""
    return _digest(repr(sorted(parts.items())))[:8]


def _same(old: str, new: str) -> bool:
    if not (old.startswith("code ") and new.startswith("code ")):
        return old == new
    # Bytecode is what runs, even if the file has been edited since, but only source spans Python versions.
    _, old_python, old_bytecode, old_source = old.split(" ")
    _, new_python, new_bytecode, new_source = new.split(" ")
    return old_bytecode == new_bytecode if old_python == new_python else old_source == new_source != ""


def _digest(data: str | bytes) -> str:
    return hashlib.sha256(data.encode(errors="replace") if isinstance(data, str) else data).hexdigest()[:24]


def _innermost(function: Any) -> Any:
    while isinstance(function, functools.partial):
        function = function.func
    return function


def _package(value: Any) -> str:
    module = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
    return str(module).partition(".")[0]


class _Walker:
    def __init__(self, own_packages: set[str], needed: Container[str] | None) -> None:
        self._needed = needed
        self._own_packages = own_packages - {"numpy", "scipy", "builtins", "functools", "math"}
        # The objects are held so that no id is used twice.
        self._visited: dict[int, tuple[str, Any]] = {}

    def _is_library(self, value: Any) -> bool:
        package = _package(value)
        if package in self._own_packages or package == "__main__":
            return False
        file = getattr(sys.modules.get(package), "__file__", None)
        return package in sys.stdlib_module_names if file is None else file.startswith(_LIBRARY_FOLDERS)

    def parts(self, path: str, value: Any, depth: int) -> Iterator[tuple[str, str]]:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, _ATOMS):
            yield path, _digest(repr(value))
        elif isinstance(value, PurePath | np.dtype):
            yield path, _digest(str(value))
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield path, _digest(f"{value.dtype.str}{value.shape}{_digest(value.tobytes())}")
        elif depth > _DEEPEST:
            yield path, "deep"
        elif isinstance(value, list | tuple | set | frozenset | np.ndarray):
            if self._needed is not None and path not in self._needed and not path.startswith("item "):
                return
            items = value.ravel() if isinstance(value, np.ndarray) else value
            digests = [self._whole(item, depth) for item in items]
            yield path, _digest(" ".join(sorted(digests) if isinstance(value, set | frozenset) else digests))
        elif inspect.ismodule(value):
            yield path, _digest(value.__name__)
        elif id(value) in self._visited:
            yield path, _digest(self._visited[id(value)][0])
        else:
            self._visited[id(value)] = (path, value)
            summary, children = self._open(value)
            yield path, summary
            for suffix, child in children.items():
                yield from self.parts(path + suffix, child, depth + 1)

    def _whole(self, value: Any, depth: int) -> str:
        """One digest for an item of a collection. Functions in it match only within a Python version."""
        if isinstance(value, _ATOMS):
            return repr(value)
        # What an item visits is forgotten after it, so that no digest depends on a set's order or on a log.
        visited = dict(self._visited)
        parts = list(self.parts(f"item {depth}", value, depth + 1))
        self._visited = visited
        return _digest(repr(parts))

    def _open(self, value: Any) -> tuple[str, dict[str, Any]]:
        """A digest of the object itself, and the objects it holds."""
        if isinstance(value, types.FunctionType):
            return self._open_function(value)
        children = self._children(value)
        named = value if inspect.isclass(value) or inspect.isbuiltin(value) else type(value)
        name = value.__name__ if isinstance(value, np.ufunc) else named.__qualname__
        return _digest(f"{name}{sorted(children)}"), children

    def _children(self, value: Any) -> dict[str, Any]:
        kind = type(value)
        if inspect.isclass(value):
            return {
                f".{name}": member
                for base in reversed(value.__mro__)
                if not self._is_library(base)
                for name, member in sorted(vars(base).items())
                if not name.startswith("__") or name in ("__call__", "__getitem__", "__getattr__")
            }
        if isinstance(value, types.MethodType):
            return {".__func__": value.__func__, ".__self__": value.__self__}
        if isinstance(value, functools.partial):
            return {".func": value.func, ".args": value.args, ".keywords": value.keywords}
        if isinstance(value, property):
            return {".fget": value.fget}
        if _PLUMBING.fullmatch(_package(kind)) or isinstance(value, Iterator | np.ufunc):
            return {}
        if isinstance(value, dict | types.MappingProxyType):
            if len(value) <= _MOST_NAMED_ITEMS and all(isinstance(key, str | int) for key in value):
                return {f"[{key!r}]": value[key] for key in sorted(value, key=repr)}
            return {".items()": list(value.items())}
        if _package(kind) == "pandas" and hasattr(value, "to_numpy"):
            return {".values": value.to_numpy(), ".axes": list(getattr(value, "axes", ()))}
        state = dict(getattr(value, "__dict__", {}))
        # Numba, lru_cache and the like keep the function beside state that differs between processes.
        if callable(wrapped := state.get("__wrapped__", getattr(value, "__func__", None) if not state else None)):
            return {".__wrapped__": wrapped}
        children = {f".{name}": state[name] for name in sorted(state) if not name.startswith("__")}
        if not self._is_library(kind):
            children[".__class__"] = kind
        if not state or hasattr(kind, "__slots__"):
            # Slots and extension types show their state only to pickle, if at all.
            with contextlib.suppress(Exception):
                recipe = value.__reduce_ex__(4)
                if not isinstance(recipe, str):
                    children[".state"] = [list(x) if isinstance(x, Iterator) else x for x in recipe[1:]]
        return children

    def _open_function(self, function: types.FunctionType) -> tuple[str, dict[str, Any]]:
        code = function.__code__
        children: dict[str, Any] = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # The cell is still empty.
                children[f" -> {name}"] = cell.cell_contents
        if self._is_library(function):
            return _digest(f"{_package(function)}.{function.__qualname__}"), children

        positional = code.co_varnames[: code.co_argcount]
        defaults = dict(zip(reversed(positional), reversed(function.__defaults__ or ()), strict=False))
        for name, value in {**defaults, **(function.__kwdefaults__ or {})}.items():
            children[f" -> default {name}"] = value
        children.update({f".{name}": x for name, x in sorted(vars(function).items()) if not name.startswith("__")})
        summary, global_names, all_names = _read_code(code, code.co_filename)
        children.update({f" -> {x}": function.__globals__[x] for x in global_names if x in function.__globals__})
        # Of the user's modules, only what the function names can matter.
        modules = [(suffix, child) for suffix, child in children.items() if inspect.ismodule(child)]
        for suffix, module in modules:
            if self._is_library(module) or suffix.count(".") > 4:
                continue
            for name in all_names:
                if name in vars(module):
                    children[f"{suffix}.{name}"] = member = vars(module)[name]
                    if inspect.ismodule(member):
                        modules.append((f"{suffix}.{name}", member))
        return summary, children


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


@functools.lru_cache(maxsize=1024)
def _read_code(code: types.CodeType, filename: str) -> tuple[str, list[str], list[str]]:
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
    summary = f"code {sys.implementation.cache_tag} {_digest(repr(listing))} {_source_digest(code, filename)}"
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
    return _digest(repr(found)) if found else ""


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
