"""A Triton driver with no GPU behind it. The real compiler and launch code run above it."""

import contextlib
import ctypes
import functools
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import triton
from triton.backends.compiler import GPUTarget

from . import ptx
from .translation import Translation

FAULTS = ("out of bounds", "misaligned", "race", "race in shared memory", "divergent barrier")
_MOST_FAULTS = 8
_HERE = Path(__file__).parent
_LARGEST_SHARED_MEMORY = 48 * 1024  # which every GPU has
# A module, a function, registers and spills, and from Triton 3.4 the most threads.
_LOADED = (1, 1, 0, 0) if triton.__version__.startswith("3.3.") else (1, 1, 0, 0, 1024)


class Fault(AssertionError):
    pass


class Binary(NamedTuple):
    name: str
    ptx: str
    cubin: bytes


class Driver:
    """``binaries`` has what was launched, by its hash. With ``runs`` off, it only notes."""

    def __init__(self, capability, runs):
        self.target = GPUTarget("cuda", capability, 32)
        self.runs = runs
        self.binaries = {}
        self.utils = SimpleNamespace(
            load_binary=lambda *_: _LOADED,
            unload_module=lambda _: None,
            get_device_properties=lambda _: {"max_shared_mem": _LARGEST_SHARED_MEMORY},
        )

    def get_current_device(self):
        # Triton keeps compiled kernels for each device, and these hold their launcher.
        return id(self)

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return self.target

    def launcher_cls(self, source, metadata):
        folder = Path(triton.runtime.cache.get_cache_manager(metadata.hash).cache_dir)
        text = (folder / f"{metadata.name}.ptx").read_text()
        binary = Binary(metadata.name, text, (folder / f"{metadata.name}.cubin").read_bytes())

        def launch(
            programs, _y, _z, _stream, _function, _packed, _extra, _enter, _exit, *arguments
        ):
            self.binaries[metadata.hash] = binary
            if self.runs:
                _run(binary, metadata, programs, _flat(source.signature.values(), arguments))

        return launch


_DRIVERS = []  # They stay alive, so that their identities stay distinct.


@contextlib.contextmanager
def emulating(capability=80, runs=True):
    """Triton's launches go to the emulator in this block, and raise a `Fault` if they have one."""
    driver = _shared_driver(capability) if runs else Driver(capability, runs)
    _DRIVERS.append(driver)
    # Asking for the active driver, in order to put it back, would look for a GPU.
    with mock.patch.dict(vars(triton.runtime.driver)):
        triton.runtime.driver.set_active(driver)
        yield driver


@functools.cache
def _shared_driver(capability):
    return Driver(capability, runs=True)


def _flat(types, arguments):
    """The arguments that the binary takes, each with its type."""
    flat = []
    for type, argument in zip(types, arguments, strict=True):
        if isinstance(type, tuple):
            flat += _flat(type, argument)
        elif type != "constexpr":
            flat.append((type, argument))
    return flat


def _bits(type, argument):
    if type == "fp32":
        return int.from_bytes(ctypes.c_float(argument), "little")
    return argument.data_ptr() if type[0] == "*" else argument % 2**64


def _run(binary, metadata, programs, arguments):
    kernel, library, registers = _built(binary.ptx)
    parameters = [_bits(type, x) for type, x in arguments]
    parameters += [0] * (len(kernel.parameters) - len(parameters))  # Triton's own scratch spaces
    tensors = [x for type, x in arguments if type[0] == "*"]
    regions = [n for x in tensors for n in (x.data_ptr(), x.nbytes, x.itemsize)]
    report = (ctypes.c_int * (3 * _MOST_FAULTS))()
    sizes = (registers, programs, 32 * metadata.num_warps, metadata.shared)
    count = _machine().launch(
        library.kernel,
        *sizes,
        _array(parameters),
        _array(regions),
        len(tensors),
        report,
        _MOST_FAULTS,
    )
    found = (report[3 * i : 3 * i + 3] for i in range(count))
    faults = [(FAULTS[kind], kernel.describe(a), kernel.describe(b)) for kind, a, b in found]
    lines = ["{} at {} and {}".format(*fault) for fault in faults if not _is_tritons_own(*fault)]
    if lines:
        raise Fault(f"{binary.name}: " + "; ".join(lines))


def _is_tritons_own(kind, place, other):
    """In ``tl.sum``, all lanes store a warp's total, and their last bits may differ."""
    return kind == "race in shared memory" and place == other and place.startswith("standard.py")


def _array(values):
    return (ctypes.c_uint64 * len(values))(*values)


@functools.cache
def _machine():
    source = (_HERE / "machine.cpp").read_text()
    return _compiled(["g++", "-O2", "-std=c++17", "-xc++"], source, ctypes.RTLD_GLOBAL)


@functools.cache
def _built(text):
    _machine()
    kernel = ptx.parse(text)
    translation = Translation(kernel)
    command = ["gcc", "-O0", "-w", "-fwrapv", "-ffp-contract=off", "-xc"]
    return kernel, _compiled(command, translation.source), len(translation.registers)


def _compiled(command, source, mode=ctypes.RTLD_LOCAL):
    """Libraries are kept beside Triton's own cache, under the hash of all that went into them."""
    headers = "".join(path.read_text() for path in sorted(_HERE.glob("*.h")))
    digest = hashlib.sha256(f"{command}{headers}{source}".encode()).hexdigest()
    folder = Path(triton.runtime.cache.get_cache_manager(digest).cache_dir)
    path = folder / "emulated.so"
    if not path.exists():
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            built = Path(scratch, path.name)
            flags = ["-shared", "-fPIC", f"-I{_HERE}", "-", "-o", built, "-lm"]
            subprocess.run([*command, *flags], input=source.encode(), check=True)
            os.replace(built, path)
    return ctypes.CDLL(str(path), mode)
