"""A stand-in for a GPU, so that device faults show on a machine that has none.

Its tensors are ordinary ones whose storage is labelled with torch's spare device type, and is in
truth a CPU tensor's. Each operation is checked by a GPU's rules, counted, and run on that memory.
"""

import functools
from collections import Counter
from contextlib import contextmanager

import pytest
import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_flatten, tree_map

from tvrecon._util import devices

aten = torch.ops.aten
_CPU = torch.device("cpu")
_ALLOCATIONS = {aten.empty, aten.empty_strided, aten.resize_}
_INDEXING = {aten.index, aten.index_put_, aten._index_put_impl_}  # Indices may be on the CPU.
_ANSWERS = {aten._local_scalar_dense, aten.equal}


class Accelerator:
    """``counts`` has the uploads, the reads (each of which stalls a GPU) and the launches."""

    present = None

    def __init__(self, has_float64):
        self.device, self.has_float64 = torch.device("standin", 0), has_float64
        self.counts = Counter()

    def cost(self, call):
        before = self.counts.copy()
        call()
        return self.counts - before


@contextmanager
def accelerator(*, has_float64=True):
    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("This torch cannot define a device in Python.")
    _install()
    devices._computes_in_float64.cache_clear()
    Accelerator.present = Accelerator(has_float64)
    try:
        with torch.autograd.set_multithreading_enabled(False):
            yield Accelerator.present
    finally:
        Accelerator.present = None


def _without_dispatch(op, *arguments, **options):
    """For operations on sizes and strides alone, which are the same on every device."""
    return op.redispatch(torch._C.DispatchKeySet(torch._C.DispatchKey.CPU), *arguments, **options)


def _viewing(storage, layout, blank):
    place = layout.storage_offset(), layout.shape, layout.stride()
    _without_dispatch(aten.set_.source_Storage_storage_offset, blank, storage, *place)
    torch._C._set_conj(blank, layout.is_conj())
    torch._C._set_neg(blank, layout.is_neg())
    return blank


def _lifted(host, into=None):
    stand_in, memory = Accelerator.present, host.untyped_storage()
    if host.dtype in (torch.float64, torch.complex128) and not stand_in.has_float64:
        raise TypeError(f"{stand_in.device} has no {host.dtype}.")
    storage = torch._C._construct_storage_from_data_pointer(
        memory.data_ptr(), stand_in.device, memory.nbytes()
    )
    storage.host = memory  # which keeps it alive
    blank = torch._C._acc.create_empty_tensor((0,), host.dtype) if into is None else into
    return _viewing(storage, host, blank)


def _lowered(tensor):
    if tensor.is_cpu:
        return tensor
    blank = torch.empty(0, dtype=tensor.dtype, device=_CPU)
    if tensor.numel() == 0:
        return blank.reshape(tensor.shape).clone()
    return _viewing(tensor.untyped_storage().host, tensor, blank)


def _transfer(source, target, non_blocking=False):
    kind = "uploads" if source.is_cpu else "reads" if target.is_cpu else "launches"
    Accelerator.present.counts[kind] += 1
    _lowered(target).copy_(_lowered(source))
    return target


def _check(op, arguments, options):
    operands = arguments[:1] + arguments[2:] if op.overloadpacket in _INDEXING else arguments
    for value in tree_flatten((operands, options))[0]:
        if isinstance(value, torch.Generator):
            raise RuntimeError(f"{op} on a device cannot use the CPU's generator.")
        if isinstance(value, torch.Tensor) and value.is_cpu and value.ndim > 0:
            raise RuntimeError(f"{op} was given tensors on two devices.")


def _execute(op, *arguments, **options):
    name = op.overloadpacket
    if op.is_view or name is aten.set_:
        return _without_dispatch(op, *arguments, **options)
    _check(op, arguments, options)
    if name not in _ALLOCATIONS:
        Accelerator.present.counts["reads" if name in _ANSWERS else "launches"] += 1
    given = []

    def down(value):
        if isinstance(value, torch.Tensor):
            given.append((_lowered(value), value))
            return given[-1][0]
        return _CPU if isinstance(value, torch.device) else value

    def up(value):
        if not isinstance(value, torch.Tensor):
            return value
        for host, tensor in given:
            if host is value:  # written in place, and perhaps resized
                return tensor if tensor.shape == host.shape else _lifted(host, into=tensor)
        return _lifted(value)

    # Numbers arrive in place of tensors, for which only the overload's whole family has a form.
    has_number = any(
        str(formal.type) == "Tensor" and isinstance(actual, int | float | complex)
        for formal, actual in zip(op._schema.arguments, arguments)
    )
    arguments, options = tree_map(down, (arguments, options))
    return tree_map(up, (name if has_number else op)(*arguments, **options))


class _DeviceModule:
    """What ``torch.cuda`` is to CUDA."""

    is_available = staticmethod(lambda: Accelerator.present is not None)
    is_initialized = staticmethod(lambda: True)
    _is_in_bad_fork = staticmethod(lambda: False)
    current_device = staticmethod(lambda: 0)
    device_count = staticmethod(lambda: 1)
    manual_seed_all = staticmethod(lambda seed: None)
    get_amp_supported_dtype = staticmethod(lambda: [torch.bfloat16, torch.float16])


@functools.cache
def _install():
    """Once for the process. The cache keeps the libraries, and so their kernels, alive."""
    backend_registration._setup_privateuseone_for_python_backend("standin", _DeviceModule())
    fallbacks, kernels = (torch.library.Library(space, "IMPL") for space in ("_", "aten"))
    fallbacks.fallback(_execute, "PrivateUse1")
    kernels.impl("_copy_from", _transfer, "PrivateUse1")
    for lazy_flag in "Conjugate", "Negative":  # torch resolves these by copying.
        kernels.impl("_copy_from", torch.library.fallthrough_kernel, lazy_flag)
    for op in aten.convolution.default, aten.convolution_backward.default:
        kernels.impl(op, functools.partial(_execute, op), "PrivateUse1")
    return fallbacks, kernels
