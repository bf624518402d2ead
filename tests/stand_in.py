"""NumPy in the place of CuPy: arrays that refuse to mix with the host's, and a count of all that is transferred."""

import sys
from functools import partial
from types import SimpleNamespace

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pandapower_impid.core.kernels import device

# Only what docs/gpu.md lists exists
FUNCTIONS = "zeros ones empty clip maximum sqrt rint isnan where einsum concatenate stack"
MEMBERS = "T sum any conj copy view repeat reshape swapaxes transpose"


def mapped(function, held):
    if isinstance(held, tuple | list):
        return getattr(held, "_make", type(held))(mapped(function, each) for each in held)
    return function(held)


def _inside(value):
    if isinstance(value, np.ndarray):
        raise TypeError("a host array met a device array")
    return value.values if isinstance(value, DeviceArray) else value


def _on_device(function, *args, **options):
    return DeviceArray(function(*mapped(_inside, args), **{key: mapped(_inside, v) for key, v in options.items()}))


class DeviceArray(NDArrayOperatorsMixin):
    cupy = None

    def __init__(self, values):
        self.values = np.asarray(values)
        self.shape, self.size = self.values.shape, self.values.size

    def __array__(self, *args, **options):
        raise TypeError("a device array reached the host without get()")

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        return _on_device(getattr(ufunc, method), *inputs, **options)

    def __getattr__(self, name):
        if name not in MEMBERS.split():
            raise AttributeError(name)
        member = getattr(self.values, name)
        return partial(_on_device, member) if callable(member) else DeviceArray(member)

    def __getitem__(self, at):
        return _on_device(self.values.__getitem__, at)

    def __setitem__(self, at, value):
        self.values[mapped(_inside, at)] = _inside(value)

    def __len__(self):
        return len(self.values)

    def __bool__(self):
        return bool(self.get())

    def get(self):
        self.cupy.downloads.append(self.shape)
        return self.values.copy()


def install(patch):
    """The stand-in. Its lists hold the host array of each upload, the shape of each download, and each launch."""
    cupy = SimpleNamespace(uploads=[], downloads=[], launches=[], free=2**30)

    def upload(values, dtype=None, order=None, copy=False):
        if isinstance(values, DeviceArray):
            return DeviceArray(values.values.copy()) if copy else values
        cupy.uploads.append(values)
        return DeviceArray(np.array(values, dtype, order=order))

    def launch(kernel, count, *args, device="cpu"):
        if device != "cuda":
            run(kernel, count, *args)
            return
        cupy.launches.append((kernel, count, mapped(lambda a: a.copy("K") if hasattr(a, "flags") else a, inside(args))))
        dense = {}  # the CPU's code is compiled for this layout alone

        def laid_out(array):
            if isinstance(array, np.ndarray):
                return dense.setdefault(id(array), (array, np.ascontiguousarray(array)))[1]
            return array

        run(kernel, count, *mapped(laid_out, inside(args)))
        for array, copy in dense.values():
            array[...] = copy

    run, inside = device.Kernel.run, partial(mapped, _inside)
    vars(cupy).update({name: partial(_on_device, getattr(np, name)) for name in FUNCTIONS.split()})
    cupy.asarray, cupy.array = upload, partial(upload, copy=True)
    cupy.cuda = SimpleNamespace(runtime=SimpleNamespace(memGetInfo=lambda: (cupy.free, 2**32)))
    cupy.get_default_memory_pool = lambda: SimpleNamespace(free_bytes=lambda: 0)
    patch.setitem(sys.modules, "cupy", cupy)
    patch.setattr(DeviceArray, "cupy", cupy)
    patch.setattr(device, "cuda_obstacle", lambda: "")
    patch.setattr(device.Kernel, "run", launch)
    return cupy
