"""Turning objects into records and pools of numbers, and back. See docs/file-format.md.

The manifest is a JSON list of records, each after those that it refers to, so the root comes last.
Arrays lie end to end in two pools, and the manifest gives the start and the shape of each.
"""

import hashlib
import json
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse

from ..base.arguments import whole_number
from ..base.arrays import Array, Sparse
from .format import NAMES, RECORDS
from .upgrades import UPGRADES
from .validation import check_record

# The pools and their types, in the order in which they enter the checksum.
POOL_TYPES = {"manifest": "u1", "floats": "<f8", "integers": "<i8"}
# Every dof is listed somewhere in a file, so no true length of an axis exceeds the count of the
# file's numbers. This factor leaves room to spare.
_LENGTH_OVER_COUNT = 16


class RefusedFile(ValueError):
    """The reason why a file cannot be read, in words that follow the file's name."""


def encode(root: object, allow_distributed: bool = False) -> dict[str, list[Array]]:
    """The pools that hold an object. Each is a list of chunks, so that no array is copied.

    With ``allow_distributed``, an object that is spread over the ranks gives this rank's share.
    """
    encoder = _Encoder(allow_distributed)
    encoder.encode(root)
    manifest = json.dumps(encoder.records, allow_nan=False).encode()
    return {"manifest": [np.frombuffer(manifest, "u1")], **encoder.chunks}


def decode(pools: dict[str, Array], version: int) -> Any:
    """The object that the pools of a file of this version hold. Each record is checked."""
    manifest = json.loads(pools["manifest"].tobytes())
    for upgrade in UPGRADES[version - 1 :]:
        manifest = upgrade(manifest)
    decoder = _Decoder(pools)
    for record in manifest:
        decoder.add(record)
    return decoder.objects[-1]


def sha256(chunks: Iterable[Any]) -> str:
    """The hexadecimal SHA-256 of some contiguous arrays or bytes, laid end to end."""
    digest = hashlib.sha256()
    for chunk in chunks:
        digest.update(chunk)
    return digest.hexdigest()


class _Encoder:
    """Flattens objects into records and chunks of numbers.

    Attributes:
        records: The manifest so far.
        chunks: The arrays of each pool so far, flattened.
    """

    def __init__(self, allow_distributed: bool) -> None:
        self.records: list[dict[str, Any]] = []
        self.chunks: dict[str, list[Array]] = {"floats": [], "integers": []}
        self._allow_distributed = allow_distributed
        self._pool_sizes = dict.fromkeys(self.chunks, 0)
        self._record_of_id: dict[int, int] = {}

    def encode(self, value: Any) -> Any:
        """What stands for a value in the manifest."""
        if isinstance(value, np.ndarray):
            return self._encode_array(value)
        if scipy.sparse.issparse(value):
            return self._encode_sparse(value)
        if isinstance(value, tuple):
            return [self.encode(item) for item in value]
        if type(value) in NAMES:
            return self._encode_record(value)
        if isinstance(value, np.generic):
            return value.item()
        return value

    def _encode_array(self, array: Array) -> dict[str, Any]:
        """Append an array to its pool. Booleans are stored as integers."""
        pool = "floats" if array.dtype.kind == "f" else "integers"
        start = self._pool_sizes[pool]
        self.chunks[pool].append(np.ascontiguousarray(array, POOL_TYPES[pool]).reshape(-1))
        self._pool_sizes[pool] += array.size
        kind = "booleans" if array.dtype == bool else pool
        return {kind: start, "shape": list(array.shape)}

    def _encode_sparse(self, matrix: Sparse) -> dict[str, Any]:
        """Append the three arrays of a CSR matrix to the pools."""
        arrays = (matrix.data.astype(float, copy=False), matrix.indices, matrix.indptr)
        return {"csr": self.encode(arrays), "shape": [int(length) for length in matrix.shape]}

    def _encode_record(self, value: object) -> dict[str, int]:
        """Append a record after all that it holds. An object that is shared is stored once."""
        is_distributed = getattr(value, "distribution", None) is not None
        if is_distributed and not self._allow_distributed:
            raise ValueError(
                "this untrained model is spread over the ranks; train or save it first"
            )
        if id(value) not in self._record_of_id:
            name = NAMES[type(value)]
            fields = {}
            for field, attribute in RECORDS[name].attributes.items():
                fields[field] = self.encode(getattr(value, attribute))
            self._record_of_id[id(value)] = len(self.records)
            self.records.append({"type": name, "fields": fields})
        return {"record": self._record_of_id[id(value)]}


class _Decoder:
    """Builds the objects of a manifest's records, one after the other.

    Attributes:
        objects: The object of each record so far.
    """

    def __init__(self, pools: dict[str, Array]) -> None:
        self.objects: list[Any] = []
        self._pools = pools
        self._longest_axis = _LENGTH_OVER_COUNT * (len(pools["floats"]) + len(pools["integers"]))

    def add(self, record: dict[str, Any]) -> None:
        """Build and check the object of the next record."""
        name = record["type"]
        record_class, attributes = RECORDS[name]
        fields = record["fields"]
        if fields.keys() != attributes.keys():
            raise ValueError(f"a {name} has other fields than it should")
        arguments = {attributes[field]: self._decode(value) for field, value in fields.items()}
        built = record_class(**arguments)
        check_record(name, built)
        self.objects.append(built)

    def _decode(self, value: Any) -> Any:
        """The value for which an entry of the manifest stands."""
        if isinstance(value, list):
            return tuple(self._decode(item) for item in value)
        if not isinstance(value, dict):
            return value
        if "record" in value:
            return self.objects[whole_number(value["record"], "a record's number", 0)]
        shape = value["shape"]
        if not all(type(length) is int and 0 <= length <= self._longest_axis for length in shape):
            raise RefusedFile(
                f"is damaged: an array claims shape {shape}, more than the file holds"
            )
        if "csr" in value:
            matrix = Sparse(self._decode(value["csr"]), shape=shape)
            matrix.check_format()
            return matrix
        return self._decode_array(value, shape)

    def _decode_array(self, value: dict[str, Any], shape: list[int]) -> Array:
        """An array, which is a view of its pool unless it holds booleans."""
        (kind,) = value.keys() - {"shape"}
        pool = self._pools["floats" if kind == "floats" else "integers"]
        start = whole_number(value[kind], "an array's start", 0)
        array = pool[start : start + math.prod(shape)].reshape(shape)
        return array.astype(bool) if kind == "booleans" else array
