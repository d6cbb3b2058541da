"""Writing and reading files: a JSON manifest and two pools of numbers, in HDF5."""

import copyreg
import hashlib
import json
import math
import os
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from ..base.arguments import whole_number
from ..base.arrays import Array, Sparse, join
from ..problem.one_mesh import FullOrderModel
from ..reduced.model import ReducedModel
from ..schwarz.structure.part import Part
from ..schwarz.structure.structure import Structure
from .files import FORMAT, format_of, replacing
from .format import NAMES, RECORDS, VERSION
from .upgrades import UPGRADES
from .validation import check_record

_ROOTS = (Part, Structure, FullOrderModel, ReducedModel)  # what a file or a pickle can hold
_POOLS = {"manifest": "u1", "floats": "<f8", "integers": "<i8"}


class _Encoder:
    """Flattens an object into records, each after those that it refers to."""

    def __init__(self, root: Any, whole: bool = True) -> None:
        self._whole = whole
        self.records: list[dict[str, Any]] = []
        self.pools: dict[str, list[Array]] = {"floats": [], "integers": []}
        self._used = dict.fromkeys(self.pools, 0)
        self._numbers: dict[int, int] = {}
        self._encode(root)
        manifest = json.dumps(self.records, allow_nan=False).encode()
        self.pools = {"manifest": [np.frombuffer(manifest, "u1")], **self.pools}

    def digest(self) -> str:
        return _digest(chunk for chunks in self.pools.values() for chunk in chunks)

    def _encode(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            pool = "floats" if value.dtype.kind == "f" else "integers"
            self.pools[pool].append(np.ascontiguousarray(value, _POOLS[pool]).reshape(-1))
            self._used[pool] += value.size
            kind = "booleans" if value.dtype == bool else pool
            return {kind: self._used[pool] - value.size, "shape": list(value.shape)}
        if scipy.sparse.issparse(value):
            arrays = value.data.astype(float, copy=False), value.indices, value.indptr
            return {"csr": self._encode(arrays), "shape": [int(n) for n in value.shape]}
        if isinstance(value, tuple):
            return [self._encode(item) for item in value]
        if self._whole and getattr(value, "distribution", None) is not None:
            raise ValueError(
                "this untrained model is spread over the ranks; train or save it first"
            )
        if type(value) in NAMES:
            if id(value) not in self._numbers:
                name = NAMES[type(value)]
                fields = {
                    field: self._encode(getattr(value, attribute))
                    for field, attribute in RECORDS[name].attributes.items()
                }
                self._numbers[id(value)] = len(self.records)
                self.records.append({"type": name, "fields": fields})
            return {"record": self._numbers[id(value)]}
        return value.item() if isinstance(value, np.generic) else value


def _digest(chunks: Any) -> str:
    digest = hashlib.sha256()
    for chunk in chunks:
        digest.update(chunk)
    return digest.hexdigest()


def fingerprint(root: Any, settings: str) -> str:
    """A name that changes with any number in a record, and with the settings."""
    return _digest([f"{VERSION} {_Encoder(root, whole=False).digest()} {settings}".encode()])[:32]


def write(path: str | os.PathLike[str], root: Any) -> None:
    """Save atomically."""
    if os.path.isfile(path) and format_of(path) == "":
        raise ValueError(
            f'"{path}" holds other HDF5 data, such as that of an XDMF file; choose another name, '
            "or delete it first"
        )
    encoder = _Encoder(root)
    # From version 1.10 on, HDF5 checksums its own metadata.
    with (
        replacing(path) as temporary,
        temporary.open("w+b") as raw,
        h5py.File(raw, "w", libver=("v110", "v110")) as file,
    ):
        file.attrs["format"], file.attrs["version"] = np.bytes_(FORMAT), VERSION
        file.attrs["sha256"] = np.bytes_(encoder.digest())
        for name, chunks in encoder.pools.items():
            pool, start = file.create_dataset(name, (sum(map(len, chunks)),), _POOLS[name]), 0
            for chunk in filter(len, chunks):
                pool[start : start + len(chunk)] = chunk
                start += len(chunk)


def _pickled(root: Any) -> tuple[Any, ...]:
    """A pickle holds what a file does: no cache, no solver, and no name of a private class."""
    encoder = _Encoder(root)
    pools = {
        name: join(chunks, np.dtype(_POOLS[name]).type) for name, chunks in encoder.pools.items()
    }
    return unpickled, (pools, VERSION)


def unpickled(pools: dict[str, Array], version: int) -> Any:
    """The other end of a pickle."""
    return _records(pools, version)[-1]


for _root in _ROOTS:
    copyreg.pickle(_root, _pickled)


class _Refused(ValueError):
    """The reason why a file cannot be read."""


def read(path: str | os.PathLike[str], kinds: tuple[type, ...] = _ROOTS) -> Any:
    """Load one of these kinds, or raise ``ValueError`` with the file's name and its fault."""
    with open(path, "rb") as raw:
        try:
            if raw.read(8) != b"\x89HDF\r\n\x1a\n":
                raise _Refused("is not a dolfinx_ddpgd model: it is not an HDF5 file")
            with h5py.File(raw, "r") as file:
                pools = _pools(file, os.fstat(raw.fileno()).st_size)
                version = int(file.attrs["version"])
            records = _records(pools, version)
            if not isinstance(records[-1], kinds):
                raise _Refused("holds neither a surrogate nor a model")
            return records[-1]
        except _Refused as reason:
            raise ValueError(f'"{path}" {reason}') from None
        except (
            OSError,
            LookupError,
            TypeError,
            ValueError,
            RuntimeError,
            AttributeError,
            ArithmeticError,
        ) as error:
            raise ValueError(
                f'"{path}" is damaged or cut short ({error}); copy it again, or save it anew'
            ) from None


def _pools(file: h5py.File, file_size: int) -> dict[str, Array]:
    if "format" not in file.attrs or file.attrs["format"] not in (FORMAT.encode(), FORMAT):
        raise _Refused("is not a dolfinx_ddpgd model: it is an HDF5 file of another program")
    version = int(file.attrs["version"])
    if version > VERSION:
        raise _Refused(
            f"has format version {version}, newer than the {VERSION} that this release reads; "
            "upgrade dolfinx_ddpgd"
        )
    if version < 1:
        raise _Refused(f"is damaged: there is no format version {version}")
    pools = {}
    for name, dtype in _POOLS.items():
        if not isinstance(file.get(name, getlink=True), h5py.HardLink):
            raise _Refused(f'is damaged: it has no dataset "{name}" of its own')
        pool = file[name]
        if math.prod(pool.shape) * pool.dtype.itemsize > file_size:
            raise _Refused(
                f'is damaged: "{name}" claims shape {pool.shape}, more than the file holds'
            )
        if pool.ndim != 1 or pool.dtype != dtype or pool.chunks or pool.external or pool.is_virtual:
            raise _Refused(f'is damaged: "{name}" is not a plain vector of {np.dtype(dtype)}')
        pools[name] = pool[:]
    if _digest(pools.values()).encode() != file.attrs["sha256"]:
        raise _Refused("is damaged: its checksum does not match; copy it again, or save it anew")
    return pools


def _records(pools: dict[str, Array], version: int) -> list[Any]:
    """The objects of a file of this version, the root last."""
    manifest = json.loads(pools["manifest"].tobytes())
    for upgrade in UPGRADES[version - 1 :]:
        manifest = upgrade(manifest)
    records: list[Any] = []
    for record in manifest:
        kind, attributes = RECORDS[record["type"]]
        fields = record["fields"].items()
        if record["fields"].keys() != attributes.keys():
            raise ValueError(f"a {record['type']} has other fields than it should")
        records.append(kind(**{attributes[f]: _decode(v, pools, records) for f, v in fields}))
        check_record(record["type"], records[-1])
    return records


def _decode(value: Any, pools: dict[str, Array], records: list[Any]) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, pools, records) for item in value)
    if not isinstance(value, dict):
        return value
    if "record" in value:
        return records[whole_number(value["record"], "a record's number", 0)]
    shape = value["shape"]
    # No true size exceeds the count of numbers in the file: every dof is listed somewhere.
    if not all(
        type(n) is int and 0 <= n <= 16 * (len(pools["floats"]) + len(pools["integers"]))
        for n in shape
    ):
        raise _Refused(f"is damaged: an array claims shape {shape}, more than the file holds")
    if "csr" in value:
        matrix = Sparse(_decode(value["csr"], pools, records), shape=shape)
        matrix.check_format()
        return matrix
    (kind,) = value.keys() - {"shape"}
    pool = pools["floats" if kind == "floats" else "integers"]
    start = whole_number(value[kind], "an array's start", 0)
    array = pool[start : start + math.prod(shape)].reshape(shape)
    return array.astype(bool) if kind == "booleans" else array
