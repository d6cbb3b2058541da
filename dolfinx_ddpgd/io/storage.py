"""Writing and reading files: a JSON manifest and two pools of numbers, in HDF5.

A pickle holds the same pools. Importing this module tells ``pickle`` so.
"""

import copyreg
import itertools
import math
import os
from collections.abc import Callable
from typing import Any, BinaryIO

import h5py
import numpy as np

from ..base.arrays import Array, join
from ..problem.one_mesh import FullOrderModel
from ..reduced.model import ReducedModel
from ..schwarz.structure.part import Part
from ..schwarz.structure.structure import Structure
from .files import FORMAT, format_of, replacing
from .format import VERSION
from .records import POOL_TYPES, RefusedFile, decode, encode, sha256

# What a user's file or a pickle can hold.
ROOTS = (Part, Structure, FullOrderModel, ReducedModel)
# The first bytes of every HDF5 file.
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# From version 1.10 on, HDF5 checksums its own metadata.
_HDF5_VERSIONS = ("v110", "v110")
# The hexadecimal digits of a fingerprint: 128 bits make a collision unthinkable.
_FINGERPRINT_LENGTH = 32
# What h5py, JSON, NumPy and the records' own classes raise on damaged data.
_SIGNS_OF_DAMAGE = (
    OSError,
    LookupError,
    TypeError,
    ValueError,
    RuntimeError,
    AttributeError,
    ArithmeticError,
)


def fingerprint(root: object, settings: str) -> str:
    """A name that changes with any number in a record, and with the settings."""
    checksum = _checksum(encode(root, allow_distributed=True))
    identity = f"{VERSION} {checksum} {settings}"
    return sha256([identity.encode()])[:_FINGERPRINT_LENGTH]


def _checksum(chunks_of_pools: dict[str, list[Array]]) -> str:
    """The checksum of pools that are given in chunks."""
    return sha256(itertools.chain.from_iterable(chunks_of_pools.values()))


# Writing.


def write(path: str | os.PathLike[str], root: object) -> None:
    """Save an object. The file is replaced at once, or not at all."""
    is_foreign_hdf5 = os.path.isfile(path) and format_of(path) == ""
    if is_foreign_hdf5:
        raise ValueError(
            f'"{path}" holds other HDF5 data, such as that of an XDMF file; choose another name, '
            "or delete it first"
        )
    chunks_of_pools = encode(root)
    with (
        replacing(path) as temporary,
        temporary.open("w+b") as raw,
        h5py.File(raw, "w", libver=_HDF5_VERSIONS) as file,
    ):
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["version"] = VERSION
        file.attrs["sha256"] = np.bytes_(_checksum(chunks_of_pools))
        for name, chunks in chunks_of_pools.items():
            _write_pool(file, name, chunks)


def _write_pool(file: h5py.File, name: str, chunks: list[Array]) -> None:
    """Write chunks end to end into a new dataset, without joining them in memory."""
    size = sum(len(chunk) for chunk in chunks)
    dataset = file.create_dataset(name, (size,), POOL_TYPES[name])
    start = 0
    for chunk in chunks:
        if len(chunk):
            dataset[start : start + len(chunk)] = chunk
            start += len(chunk)


# Reading.


def read(path: str | os.PathLike[str], kinds: tuple[type, ...] = ROOTS) -> Any:
    """Load an object of one of these kinds.

    Raises:
        ValueError: With the file's name and its fault, if it is damaged, foreign or too new.
    """
    with open(path, "rb") as raw:
        try:
            return _read_root(raw, kinds)
        except RefusedFile as reason:
            raise ValueError(f'"{path}" {reason}') from None
        except _SIGNS_OF_DAMAGE as error:
            raise ValueError(
                f'"{path}" is damaged or cut short ({error}); copy it again, or save it anew'
            ) from None


def _read_root(raw: BinaryIO, kinds: tuple[type, ...]) -> Any:
    """The object that an open file holds."""
    if raw.read(len(_HDF5_SIGNATURE)) != _HDF5_SIGNATURE:
        raise RefusedFile("is not a dolfinx_ddpgd model: it is not an HDF5 file")
    file_size = os.fstat(raw.fileno()).st_size
    with h5py.File(raw, "r") as file:
        version = _read_version(file)
        pools = {name: _read_pool(file, name, file_size) for name in POOL_TYPES}
        if sha256(pools.values()).encode() != file.attrs["sha256"]:
            raise RefusedFile(
                "is damaged: its checksum does not match; copy it again, or save it anew"
            )
    root = decode(pools, version)
    if not isinstance(root, kinds):
        raise RefusedFile("holds neither a surrogate nor a model")
    return root


def _read_version(file: h5py.File) -> int:
    """The format version of a file, which must be one that this release reads."""
    if "format" not in file.attrs or file.attrs["format"] not in (FORMAT.encode(), FORMAT):
        raise RefusedFile("is not a dolfinx_ddpgd model: it is an HDF5 file of another program")
    version = int(file.attrs["version"])
    if version > VERSION:
        raise RefusedFile(
            f"has format version {version}, newer than the {VERSION} that this release reads; "
            "upgrade dolfinx_ddpgd"
        )
    if version < 1:
        raise RefusedFile(f"is damaged: there is no format version {version}")
    return version


def _read_pool(file: h5py.File, name: str, file_size: int) -> Array:
    """One pool. It may neither lead to another file, nor take more memory than the file's size."""
    if not isinstance(file.get(name, getlink=True), h5py.HardLink):
        raise RefusedFile(f'is damaged: it has no dataset "{name}" of its own')
    dataset = file[name]
    if math.prod(dataset.shape) * dataset.dtype.itemsize > file_size:
        raise RefusedFile(
            f'is damaged: "{name}" claims shape {dataset.shape}, more than the file holds'
        )
    dtype = np.dtype(POOL_TYPES[name])
    is_vector = dataset.ndim == 1 and dataset.dtype == dtype
    if not is_vector or dataset.chunks or dataset.external or dataset.is_virtual:
        raise RefusedFile(f'is damaged: "{name}" is not a plain vector of {dtype}')
    return dataset[:]


# Pickles.


def _pickled(root: object) -> tuple[Callable[..., Any], tuple[dict[str, Array], int]]:
    """Reduce an object to what a file holds: no cache, no solver, no name of a private class."""
    pools = {}
    for name, chunks in encode(root).items():
        pools[name] = join(chunks, np.dtype(POOL_TYPES[name]).type)
    return unpickled, (pools, VERSION)


def unpickled(pools: dict[str, Array], version: int) -> Any:
    """The object that a pickle holds. Pickles name this function, so it must stay here."""
    return decode(pools, version)


for _root in ROOTS:
    copyreg.pickle(_root, _pickled)
