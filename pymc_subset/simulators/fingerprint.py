"""Describe a function by its code and everything it refers to, the same way in every process."""

import contextlib
import dataclasses
import enum
import functools
import inspect
import random
import re
import site
import sys
import sysconfig
import types
from collections.abc import Container, Iterator, Mapping
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import scipy

from pymc_subset.simulators.code_digest import digest, read_code

# From the name of each part, such as "fn -> settings['mesh']", to its description. Keeping the parts apart
# lets an error say what changed, and lets a journal ignore the ones that the solver itself updates.
# A description is "code <Python> <bytecode> <source>", or "<data, list or object> <where it holds> <digest>".
# In journals of format 1, all but code is a bare digest.
Fingerprint = dict[str, str]

_EVERYWHERE = "*"
# What a library keeps inside its objects changes with its version, so it is compared only on the same stack.
_THIS_STACK = f"{sys.implementation.cache_tag},{np.__version__},{scipy.__version__}"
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
_GENERATORS = (np.random.RandomState, np.random.Generator, np.random.BitGenerator, random.Random)
# A larger collection is one part, which keeps a fingerprint small.
_MOST_NAMED_ITEMS = 100
# Objects nested deeper are not read, which keeps the walk within Python's recursion limit.
_DEEPEST = 40
# Modules import each other, so a chain such as `package.module.module.name` has to end somewhere.
_LONGEST_MODULE_CHAIN = 4


def fingerprint(
    functions: Mapping[str, Any], needed: Container[str] | None = None, *, imported_only: bool = False
) -> Fingerprint:
    """The parts of some named callables. Collections not `needed`, such as a long log, are skipped.

    With `imported_only`, just the code and data that this process takes from its own copy of a module, as opposed to
    what came in a pickle. None and empty lists are then left out: they stand in for something that is loaded later.
    """
    # A solver may itself be installed, and then its package is the user's code.
    walker = _Walker({_package(_innermost(function)) for function in functions.values()}, needed)
    parts = [part for name, value in functions.items() for part in walker.parts(_Place(name), value)]
    if imported_only:
        parts = [(place, text) for place, text in parts if place.imported and is_value(text)]
    return {place.path: text for place, text in parts}


def is_value(description: str) -> bool:
    """Whether a part is code or data, rather than a container or a placeholder."""
    return description.startswith(("code ", "data ")) and not description.endswith((digest("None"), digest("")))


def differences(old: Fingerprint, new: Fingerprint) -> list[str]:
    """The parts that changed. One that came or went shows as a change in the part that holds it."""
    return [part for part in old if part in new and not _same(old[part], new[part])]


def without(parts: Fingerprint, dropped: list[str]) -> Fingerprint:
    """A fingerprint without some parts, and without the items of those that are lists."""
    items = tuple(f"{part}[" for part in dropped if parts.get(part, "").startswith("list "))
    return {part: text for part, text in parts.items() if part not in dropped and not part.startswith(items)}


def label(parts: Fingerprint) -> str:
    """A short name for a whole fingerprint."""
    return digest(repr(sorted(parts.items())))[:8]


def _same(old: str, new: str) -> bool:
    """False if two descriptions show a change. What they cannot show is left to solving a point again."""
    match old.split(" "), new.split(" "):
        case ["code", old_python, old_bytecode, old_source], ["code", new_python, new_bytecode, new_source]:
            # Bytecode is what runs, even if the file has been edited since, but only source spans Python versions.
            return old_bytecode == new_bytecode if old_python == new_python else old_source == new_source != ""
        case ["code", _, _, ""], ["object", stack, _]:
            # Format 1 took the functions that SciPy makes from strings for the user's.
            return stack != _EVERYWHERE
        case [old_digest], [kind, stack, new_digest, *_]:
            return old_digest == new_digest or (kind, stack) != ("data", _EVERYWHERE)
        case [_, old_stack, _], [_, new_stack, _] if _EVERYWHERE != old_stack != new_stack != _EVERYWHERE:
            return True
    return old == new


def _innermost(function: Any) -> Any:
    while isinstance(function, functools.partial):
        function = function.func
    return function


def _package(value: Any) -> str:
    module = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
    return str(module).partition(".")[0]


def _is_importable(value: Any) -> bool:
    """Whether a module, function or class is this process's own, rather than rebuilt from a pickle."""
    module = sys.modules.get(value.__name__ if inspect.ismodule(value) else value.__module__)
    if module is None or module.__name__ in ("__main__", "__mp_main__"):
        return False
    if isinstance(value, types.FunctionType):
        return value.__globals__ is vars(module)
    return value is module or getattr(module, value.__name__, None) is value


def _is_written(name: str, member: Any) -> bool:
    """Whether a class's special method stands in its source, unlike those that `dataclass` or `NamedTuple` make."""
    function = getattr(member, "__func__", member)
    if not isinstance(function, types.FunctionType):
        return False
    qualified = getattr(inspect.unwrap(function), "__code__", function.__code__).co_qualname
    return qualified.endswith(f".{name}") and not qualified.endswith(f"<locals>.{name}")


class _Place(NamedTuple):
    """Where the walk is, and what it has passed through."""

    path: str
    depth: int = 0
    in_library: bool = False
    imported: bool = False

    def part(self, kind: str, content: str) -> tuple["_Place", str]:
        return self, f"{kind} {_THIS_STACK if self.in_library else _EVERYWHERE} {digest(content)}"

    def child(self, suffix: str) -> "_Place":
        return _Place(self.path + suffix, self.depth + 1, self.in_library, self.imported)


class _Member(NamedTuple):
    """Something that a function reads from one of the user's modules."""

    module: types.ModuleType
    value: Any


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

    def parts(self, place: _Place, value: Any) -> Iterator[tuple[_Place, str]]:
        if isinstance(value, _Member):
            place, value = place._replace(imported=place.imported or _is_importable(value.module)), value.value
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, _ATOMS):
            yield place.part("data", repr(value))
        elif isinstance(value, PurePath | np.dtype):
            yield place.part("data", str(value))
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield place.part("data", f"{value.dtype.str}{value.shape}{digest(value.tobytes())}")
        elif place.depth > _DEEPEST:
            yield place.part("object", "deep")
        elif isinstance(value, list | tuple | set | frozenset | np.ndarray):
            if self._needed is None or place.path in self._needed or place.path.startswith("item"):
                yield from self._collection(place, value)
        elif inspect.ismodule(value):
            yield place.part("data", value.__name__)
        elif id(value) in self._visited:
            yield place.part("object", self._visited[id(value)][0])
        else:
            self._visited[id(value)] = (place.path, value)
            yield from self._object(place, value)

    def _collection(self, place: _Place, value: Any) -> Iterator[tuple[_Place, str]]:
        items = value.ravel() if isinstance(value, np.ndarray) else value
        is_set = isinstance(value, set | frozenset)
        is_plain = all(isinstance(item, _ATOMS) for item in items)
        if is_plain or is_set or len(items) > _MOST_NAMED_ITEMS:
            digests = [self._whole(item, place.depth) for item in items]
            # One digest of many objects may take in bytecode, or a library's state.
            place = place if is_plain else place._replace(in_library=True)
            yield place.part("data", " ".join(sorted(digests) if is_set else digests))
        else:
            yield place.part("list", str(len(items)))
            for position, item in enumerate(items):
                yield from self.parts(place.child(f"[{position}]"), item)

    def _whole(self, value: Any, depth: int) -> str:
        """One digest for an item of a collection."""
        if isinstance(value, _ATOMS):
            return repr(value)
        # What an item visits is forgotten after it, so that no digest depends on a set's order or on a log.
        visited = dict(self._visited)
        parts = [(place.path, text) for place, text in self.parts(_Place("item", depth + 1), value)]
        self._visited = visited
        return digest(repr(parts))

    def _object(self, place: _Place, value: Any) -> Iterator[tuple[_Place, str]]:
        named = value if inspect.isclass(value) or inspect.isroutine(value) else type(value)
        name = value.__name__ if isinstance(value, np.ufunc) else getattr(named, "__qualname__", "")
        if isinstance(value, types.FunctionType):
            children = _closure(value)
            # SciPy's distributions make functions from strings, which belong to no module.
            if self._is_library(value) or (value.__module__ is None and name.startswith("_parse_args")):
                place = place._replace(in_library=True)
                yield place.part("object", f"{_package(value)}.{name}")
            else:
                place = place._replace(in_library=False, imported=place.imported or _is_importable(value))
                yield place, read_code(value.__code__, value.__code__.co_filename)[0]
                children |= self._references(value, children)
        elif inspect.isclass(value):
            is_library = self._is_library(value)
            place = place._replace(in_library=is_library, imported=place.imported or _is_importable(value))
            children = self._members(value)
            yield place.part("object", name)
        else:
            children = self._children(value)
            if isinstance(value, dict | types.MappingProxyType) or not self._is_library(type(value)):
                name += str(sorted(children))
            elif not isinstance(value, types.MethodType | functools.partial | types.SimpleNamespace):
                place = place._replace(in_library=True)
            yield place.part("object", name)
        for suffix, child in children.items():
            yield from self.parts(place.child(suffix), child)

    def _members(self, kind: type) -> dict[str, Any]:
        members = {
            f".{name}": member
            for base in reversed(kind.__mro__)
            if not self._is_library(base)
            for name, member in sorted(vars(base).items())
            if not name.startswith("__") or name == "__call__" or _is_written(name, member)
        }
        if issubclass(kind, enum.Enum):
            # Names such as `_member_map_` are Python's own bookkeeping.
            members = {name: x for name, x in members.items() if not re.fullmatch(r"\._[^_].*[^_]_", name)}
            # Some Pythons keep a descriptor in a member's place.
            members.update({f".{name}": member for name, member in kind.__members__.items()})
        if dataclasses.is_dataclass(kind) and not self._is_library(kind):
            for field in dataclasses.fields(kind):
                for default in (field.default, field.default_factory):
                    if default is not dataclasses.MISSING:
                        members[f" -> default {field.name}"] = default
        return members

    def _children(self, value: Any) -> dict[str, Any]:
        kind = type(value)
        if isinstance(value, types.MethodType):
            return {".__func__": value.__func__, ".__self__": value.__self__}
        if inspect.isbuiltin(value):
            return {".__self__": value.__self__}
        if isinstance(value, staticmethod | classmethod):
            return {".__func__": value.__func__}
        if isinstance(value, functools.partial):
            return {".func": value.func, ".args": value.args, ".keywords": value.keywords}
        if isinstance(value, property):
            return {".fget": value.fget, ".fset": value.fset}
        if isinstance(value, enum.Enum):
            return {".name": value.name, ".value": value.value, ".__class__": kind}
        if _PLUMBING.fullmatch(_package(kind)) or isinstance(value, (Iterator, np.ufunc, *_GENERATORS)):
            return {}
        if isinstance(value, dict | types.MappingProxyType):
            if len(value) <= _MOST_NAMED_ITEMS and all(isinstance(key, str | int) for key in value):
                return {f"[{key!r}]": value[key] for key in sorted(value, key=repr)}
            return {".items()": list(value.items())}
        if _package(kind) == "pandas" and hasattr(value, "to_numpy"):
            return {".values": value.to_numpy(), ".axes": list(getattr(value, "axes", ()))}
        if kind.__name__ == "SuperLU":
            # A sparse factorisation has no dictionary and cannot be pickled.
            return {f".{name}": getattr(value, name) for name in ("L", "U", "perm_r", "perm_c")}
        state = dict(getattr(value, "__dict__", {}))
        # Numba, lru_cache and the like keep the function beside state that differs between processes.
        if callable(wrapped := state.get("__wrapped__")):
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

    def _references(self, function: types.FunctionType, closure: dict[str, Any]) -> dict[str, Any]:
        """A function's defaults, attributes and globals, and what it names in the user's modules."""
        code = function.__code__
        positional = code.co_varnames[: code.co_argcount]
        defaults = dict(zip(reversed(positional), reversed(function.__defaults__ or ()), strict=False))
        children = {f" -> default {name}": x for name, x in {**defaults, **(function.__kwdefaults__ or {})}.items()}
        children.update({f".{name}": x for name, x in sorted(vars(function).items()) if not name.startswith("__")})
        _, global_names, all_names = read_code(code, code.co_filename)
        children.update({f" -> {x}": function.__globals__[x] for x in global_names if x in function.__globals__})
        modules = [(suffix, child) for suffix, child in (closure | children).items() if inspect.ismodule(child)]
        for suffix, module in modules:
            if self._is_library(module) or suffix.count(".") > _LONGEST_MODULE_CHAIN:
                continue
            for name in all_names:
                if name in vars(module):
                    member = vars(module)[name]
                    children[f"{suffix}.{name}"] = _Member(module, member)
                    if inspect.ismodule(member):
                        modules.append((f"{suffix}.{name}", member))
        return children


def _closure(function: types.FunctionType) -> dict[str, Any]:
    contents = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The cell is still empty.
            contents[f" -> {name}"] = cell.cell_contents
    return contents
