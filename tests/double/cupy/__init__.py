"""A test double of CuPy, which keeps NumPy arrays behind CuPy's rules.

It has only a part of what CuPy has, and `test_gpu_double.py` holds that part to the real names and
signatures. It refuses NumPy operands and other devices' arrays, and counts in `_counts` what CuPy
would do silently. With DOUBLE_HAS_NO_DRIVER set, making any array fails.
"""

import collections
import inspect
import operator
import os
import threading

import numpy as np

from cupy import cuda
from cupy._kernels import RawKernel  # noqa: F401

__version__ = "14.0.0"
_counts, _errors = collections.defaultdict(list), threading.local()


class ndarray:
    __array_priority__ = 100
    __hash__ = None

    shape = property(lambda self: self._data.shape)
    dtype = property(lambda self: self._data.dtype)
    ndim = property(lambda self: self._data.ndim)
    size = property(lambda self: self._data.size)
    nbytes = property(lambda self: self._data.nbytes)
    itemsize = property(lambda self: self._data.itemsize)
    strides = property(lambda self: self._data.strides)
    flags = property(lambda self: self._data.flags)
    T = property(lambda self: self._view(self._data.T))

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        return globals()[ufunc.__name__](*inputs, **options)

    def __array_function__(self, function, types, args, options):
        return globals()[function.__name__](*args, **options)

    def __reduce__(self):
        return _arrived, (self._data.copy(),)

    def __len__(self):
        return len(self._data)

    def __float__(self):
        return float(self._data)

    def __bool__(self):
        return bool(self._data)

    def __getitem__(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, ndarray | np.ndarray | list) for part in parts):
            return _wrap(_inside(self)[_inside(index, hosts=True)])
        return self._view(self._data[index])

    def __setitem__(self, index, value):
        _inside(self)[_inside(index, hosts=True)] = _inside(value)

    def get(self, stream=None, order="C", out=None, blocking=True):
        _counts["to host"].append(self.shape)
        return self._data.copy()

    def astype(self, dtype, order="K", casting=None, subok=None, copy=True):
        return self if dtype == self.dtype and not copy else _wrap(_inside(self).astype(dtype))

    def copy(self, order="C"):
        return _wrap(_inside(self).copy(order))

    def view(self, dtype=None, type=None):
        return self._view(self._data.view(dtype))

    def reshape(self, *shape, order="C"):
        return self._view(self._data.reshape(*shape))

    def diagonal(self, offset=0, axis1=0, axis2=1):
        return self._view(self._data.diagonal(offset, axis1, axis2))

    def sum(self, axis=None, dtype=None, out=None, keepdims=False):
        return globals()["sum"](self, axis, dtype, keepdims=keepdims)

    def _view(self, data):
        view = ndarray()
        view._data, view.device = np.asarray(data), self.device
        return view


def _wrap(data):
    if isinstance(data, tuple):
        return tuple(map(_wrap, data))
    if os.environ.get("DOUBLE_HAS_NO_DRIVER"):
        raise cuda.runtime.CUDARuntimeError("cudaErrorInsufficientDriver")
    array = ndarray()
    array._data, array.device = np.asarray(data), cuda.Device()
    return array


def _arrived(data):
    return _wrap(np.array(data))


def _inside(value, hosts=False):
    """The NumPy form of an operand. `hosts` allows arrays of the host, as CuPy does for indices."""
    if isinstance(value, list | tuple):
        return type(value)(_inside(each, hosts) for each in value)
    if isinstance(value, ndarray):
        if value.device != cuda.Device():
            raise ValueError("The array's device is different from the current device.")
        return value._data
    if (isinstance(value, np.ndarray) and not hosts) or hasattr(value, "tocsc"):
        raise TypeError(f"Unsupported type {type(value)}")
    return value


def _like_numpys(function, parameters):
    """With CuPy's parameters, of which NumPy must know those that are passed."""
    signature = inspect.signature(eval(f"lambda {parameters}: None"))

    def on_the_device(*args, **options):
        signature.bind(*args, **options)
        options = {name: _inside(value) for name, value in options.items()}
        with np.errstate(all="ignore"):
            return _wrap(function(*_inside(args), **options))

    on_the_device.__signature__ = signature
    return on_the_device


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray) and a.device == cuda.Device() and dtype in (None, a.dtype):
        return a
    data = np.array(a._data if isinstance(a, ndarray) else a, dtype)
    if data.dtype.kind not in "biuf":
        raise ValueError(f"Unsupported dtype {data.dtype}")
    return _wrap(data)


def asnumpy(a, stream=None, order="C", out=None, *, blocking=True):
    return a.get()


def empty(shape, dtype=float, order="C"):
    return _wrap(np.full(shape, 77, dtype, order))


def empty_like(a, dtype=None, order="K", subok=None, shape=None):
    return empty(a.shape if shape is None else shape, dtype or a.dtype)


def matmul(a, b):
    if not isinstance(b, ndarray) and type(b).__module__.startswith("cupyx"):
        return NotImplemented
    left, right = _inside((a, b))
    for operand in (left, right):
        if not operand.flags.forc or operand.dtype != np.result_type(left, right):
            _counts["hidden copy"].append(operand.size)
    _counts["product"].append((threading.get_ident(), left.shape))
    with np.errstate(all="ignore"):
        return _wrap(left @ right)


def _unchecked(function):
    """Where NumPy raises, CuPy promises only an invalid result, which may well be finite."""

    def factorise(a):
        try:
            return function(a)
        except np.linalg.LinAlgError:
            if getattr(_errors, "linalg", "ignore") == "raise":
                raise
            return np.eye(len(a), dtype=a.dtype)

    return factorise


_FUNCTIONS = {
    "zeros": "shape, dtype=float, order='C'",
    "ones": "shape, dtype=float, order='C'",
    "eye": "N, M=None, k=0, dtype=float, order='C'",
    "concatenate": "tup, axis=0, out=None, *, dtype=None, casting='same_kind'",
    "take": "a, indices, axis=None, out=None",
    "tensordot": "a, b, axes=2",
    "transpose": "a, axes=None",
    "reshape": "a, shape, order='C'",
    "sum": "a, axis=None, dtype=None, out=None, keepdims=False",
    "max": "a, axis=None, out=None, keepdims=False",
    "min": "a, axis=None, out=None, keepdims=False",
    "sort": "a, axis=-1, kind=None",
    "nonzero": "a",
    "arange": "start, stop=None, step=1, dtype=None",
    "searchsorted": "a, v, side='left', sorter=None",
    "count_nonzero": "a, axis=None",
    "triu": "m, k=0",
    "tril": "m, k=0",
    "clip": "a, a_min, a_max, out=None",
    "where": "condition, x=None, y=None",
    **dict.fromkeys(["exp", "sqrt", "isfinite", "isnan"], "x, /"),
    **dict.fromkeys(["maximum", "minimum", "add", "subtract", "multiply", "divide"], "x, y, /"),
}
globals().update({name: _like_numpys(getattr(np, name), own) for name, own in _FUNCTIONS.items()})


class linalg:
    cholesky = _like_numpys(_unchecked(np.linalg.cholesky), "a")
    inv = _like_numpys(_unchecked(np.linalg.inv), "a")
    eigh = _like_numpys(np.linalg.eigh, "a, UPLO='L'")
    eigvalsh = _like_numpys(np.linalg.eigvalsh, "a, UPLO='L'")
    qr = _like_numpys(np.linalg.qr, "a, mode='reduced'")
    svd = _like_numpys(np.linalg.svd, "a, full_matrices=True, compute_uv=True")


def _add_operators():
    arithmetic = ["add", "sub", "mul", "truediv"]
    for name in [*arithmetic, "pow", "and", "or", "lt", "le", "gt", "ge", "eq", "ne", "neg", "abs"]:
        forward = _like_numpys(getattr(operator, f"__{name}__"), "*operands")
        setattr(ndarray, f"__{name}__", forward)
        if name in arithmetic:
            setattr(ndarray, f"__r{name}__", lambda x, y, forward=forward: forward(y, x))
            setattr(ndarray, f"__i{name}__", _like_numpys(getattr(operator, f"i{name}"), "x, y"))
    ndarray.__matmul__, ndarray.__rmatmul__ = matmul, lambda x, y: matmul(y, x)


def _register_with_dask():
    """Its own way needs raw device pointers."""
    from distributed.protocol import dask_deserialize, dask_serialize

    dask_serialize.register(ndarray)(
        lambda x: ({"dtype": x.dtype.str, "shape": x.shape}, [x._data.tobytes()])
    )
    dask_deserialize.register(ndarray)(
        lambda header, frames: _arrived(
            np.frombuffer(frames[0], header["dtype"]).reshape(header["shape"])
        )
    )


_add_operators()
_register_with_dask()
