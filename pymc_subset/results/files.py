"""A record as a netCDF file: a JSON header on the root, and a group for each table."""

from __future__ import annotations

import contextlib
import json
import os
import re
import uuid
import zlib
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from pymc_subset.estimation.variance import Probability
from pymc_subset.results.encoding import decode, encode
from pymc_subset.results.labels import NO_LAYOUT, label_text, to_dataset, unused_name
from pymc_subset.results.record import Facts, Layout, Record, StoredRecord, Table, table_names

FORMAT = "pymc_subset result"
# A new table, column or fact needs no new version, since readers skip what they do not know. Raise this only if
# an older reader would misread the file, and keep reading every earlier version.
VERSION = 1
_PLAIN_NAME = re.compile(r"\w([^/\x00-\x1f\x7f]*[^/\x00-\x20\x7f])?")


def write(record: Record, path: str | os.PathLike[str]) -> None:
    """Write beside ``path`` and then rename, so that a crash leaves either the old file or the new one."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.is_dir():
        raise IsADirectoryError(f"{str(path)!r} is a folder. Give the name of a file, such as 'result.nc'.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(target.parent)!r} does not exist. Make it first.")
    tree = _to_tree(record)
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        tree.to_netcdf(draft, engine="h5netcdf")
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def read(path: str | os.PathLike[str]) -> StoredRecord:
    source = Path(path).expanduser()
    with source.open("rb") as file:
        is_hdf5 = b"\x89HDF\r\n\x1a\n".startswith(file.read(8))
    foreign = f"{str(path)!r} is not a result of pymc_subset: load reads only what SubsetResult.to_netcdf wrote."
    if not is_hdf5:
        raise ValueError(foreign)
    try:
        # Plain HDF5 calls return the arrays as they were written, whatever xarray's decoding rules become.
        with h5py.File(source, "r") as root:
            ours = str(root.attrs.get("format")) == FORMAT
            version = int(np.ravel(root.attrs["format_version"])[0]) if ours else 0
            if ours and version <= VERSION:
                return _from_file(root)
    except (OSError, KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{str(path)!r} is damaged or incomplete ({error}). Copy or save it again.") from error
    if not ours:
        raise ValueError(foreign)
    raise ValueError(
        f"{str(path)!r} has format version {version}, and this pymc_subset reads up to version {VERSION}. "
        "Upgrade pymc_subset to open it."
    )


def _to_tree(record: Record) -> xr.DataTree:
    groups, contents = {}, {}
    for name in table_names(record.facts.n_levels):
        if table := record.table(name):
            groups[name] = _to_group(name, table, record.layout)
            stored = zip(table.items(), groups[name].data_vars, strict=True)
            contents[name] = [(column, stored_as, array.dtype.str) for (column, array), stored_as in stored]
    facts, layout = record.facts, record.layout
    header = {
        "facts": {name: encode(value) for name, value in asdict(facts).items() if name != "probability"},
        "probability": {name: encode(value) for name, value in asdict(facts.probability).items()},
        "inputs": layout.inputs,
        "dims": dict(layout.dims),
        "coords": {dim: encode(labels) for dim, labels in layout.coords.items()},
        "tables": contents,
    }
    text = json.dumps(header, allow_nan=False)
    attributes = {"format": FORMAT, "format_version": VERSION, "header": text, "header_crc32": _checksum(text)}
    # These few are repeated for people who read the file with other programs.
    missed = facts.probability.misses
    attributes |= {
        "pf": np.nan if missed else min(facts.probability.value, 1.0),
        "cov": np.nan if missed else facts.probability.cov,
        "threshold": facts.threshold,
        "converged": int(facts.converged),
        "message": facts.message,
    }
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes)} | groups)


def _to_group(name: str, table: Table, layout: Layout) -> xr.Dataset:
    """The table with its columns in order, under names and with labels that netCDF can hold."""
    if name.endswith(("posterior", "sample_stats")):
        data = to_dataset(table, layout if name.endswith("posterior") else NO_LAYOUT)
    elif name == "design_point":
        data = to_dataset(table, layout, ())
    else:
        data = xr.Dataset({column: (("row",) * array.ndim, array) for column, array in table.items()})
    names = [str(name) for name in (*data.variables, *data.dims)]
    plain: dict[str, str] = {}
    for old in names:
        new = old if _PLAIN_NAME.fullmatch(old) else re.sub(r"\W", "_", old) or "_"
        plain.setdefault(old, old if new == old else unused_name(new, [*names, *plain.values()]))

    def storable(variable: xr.Variable) -> xr.Variable:
        if isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "biufM":
            values = variable.values.astype(np.float32) if variable.dtype == np.float16 else variable.values
        else:
            texts = [label_text(label) for label in variable.to_index()]
            values = np.array([text.replace("\0", "").encode(errors="replace").decode() for text in texts], str)
        # The checksum turns a damaged byte into an error instead of a wrong number.
        checked = {"fletcher32": True} if values.size > 1 and values.dtype.kind in "biuf" else {}
        return xr.Variable([plain[str(dim)] for dim in variable.dims], values, encoding={"_FillValue": None} | checked)

    return xr.Dataset(
        {plain[str(name)]: storable(data.variables[name]) for name in data.data_vars},
        {plain[str(name)]: storable(data.variables[name]) for name in data.coords},
    )


def _from_file(root: h5py.File) -> StoredRecord:
    if root.attrs["header_crc32"] != _checksum(root.attrs["header"]):
        raise ValueError("its header does not match its checksum")
    header = json.loads(root.attrs["header"])
    facts = Facts(Probability(**_known(header["probability"], Probability)), **_known(header["facts"], Facts))
    layout = Layout(
        tuple(header["inputs"]),
        {name: tuple(dims) for name, dims in header["dims"].items()},
        {dim: decode(labels) for dim, labels in header["coords"].items()},
    )
    tables = {
        name: {column: _array(root[name][stored_as], np.dtype(dtype)) for column, stored_as, dtype in columns}
        for name, columns in header["tables"].items()
        if name in table_names(facts.n_levels)
    }
    return StoredRecord(facts, layout, tables)


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"


def _known(values: dict[str, Any], kind: type) -> dict[str, Any]:
    return {field.name: decode(values[field.name]) for field in fields(kind) if field.name in values}


def _array(stored: h5py.Dataset, dtype: np.dtype[Any]) -> Any:
    return np.asarray((stored.asstr() if dtype.kind == "U" else stored)[()]).astype(dtype, copy=False)
