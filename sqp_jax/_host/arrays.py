"""Reading a matrix from NumPy and MATLAB files. Nothing is ever unpickled."""

import math
import zipfile
from typing import IO

import numpy as np
from numpy.lib import format as npy

from sqp_jax._host.guards import MOST_BYTES, choose, limit, naming_damage
from sqp_jax._host.labelled import Table, with_labels
from sqp_jax._host.layout import Dialect


def _array_shape(name: str, file: IO[bytes]) -> tuple[int, ...]:
    """The shape in an .npy header, once it is known to be safe to load."""
    if npy.read_magic(file) == (1, 0):
        shape, _, dtype = npy.read_array_header_1_0(file)
    else:
        shape, _, dtype = npy.read_array_header_2_0(file)
    file.seek(0)
    limit(name, shape)
    if dtype.hasobject or math.prod(shape) * dtype.itemsize > MOST_BYTES:
        raise ValueError(f"{name}: it holds Python objects or huge records, which are never loaded")
    return shape


def _from_array(name: str, values: np.ndarray, labels: list[str] | None = None) -> Table:
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name}: it must hold real numbers, but holds {values.dtype}")
    if labels is not None and (len(labels),) != values.shape[:1]:
        raise ValueError(
            f"{name}: it has {len(labels)} labels for a matrix of shape {values.shape}"
        )
    return with_labels(name, values.astype(float), None, labels, origin=1)


def read_npy(name: str, file: IO[bytes], dialect: Dialect) -> Table:
    with naming_damage(name):
        _array_shape(name, file)
        return _from_array(name, np.load(file, allow_pickle=False))


def read_npz(name: str, file: IO[bytes], dialect: Dialect) -> Table:
    with naming_damage(name), zipfile.ZipFile(file) as archive:
        members = {path.removesuffix(".npy"): archive.open(path) for path in archive.namelist()}
        matrices = [key for key, member in members.items() if len(_array_shape(name, member)) == 2]
        values = npy.read_array(members[choose(name, matrices, dialect.sheet)], allow_pickle=False)
        if "labels" not in members:
            return _from_array(name, values)
        labels = npy.read_array(members["labels"], allow_pickle=False)
        return _from_array(name, values, labels.astype(str).tolist())


def read_mat(name: str, file: IO[bytes], dialect: Dialect) -> Table:
    import scipy.io
    import scipy.sparse

    with naming_damage(name):
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            raise ValueError(f"{name}: version 7.3 files are not read; save it with -v7")
        contents = scipy.io.whosmat(file)
        shapes = {key: shape for key, shape, _ in contents}
        arrays = [key for key, _, kind in contents if kind not in ("char", "cell", "struct")]
        key = choose(name, [k for k in arrays if min(shapes[k]) > 1] or arrays, dialect.sheet)
        limit(name, shapes[key])
        limit(name, shapes.get("labels", ()))
        loaded = scipy.io.loadmat(file, variable_names=[key, "labels"])
        values = loaded[key].toarray() if scipy.sparse.issparse(loaded[key]) else loaded[key]
        if "labels" not in loaded:
            return _from_array(name, values)
        labels = ["".join(map(str, np.ravel(v))).strip() for v in loaded["labels"].ravel()]
        return _from_array(name, values, labels)
