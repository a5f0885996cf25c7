"""Compile the launches of real operator calls for a GPU, and print their registers and spills.

It runs as a script, because the interpreter must be off when Triton is imported. Arguments are
specialised by Triton's own rules, so integers equal to one become constants, as they do on a GPU.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature

from torch_ogstv import _kernels, _ops

import operands
from operands import Draw, admm, fista, gstv, shrink, tridiagonal, tv

CASES = [
    (fista, ((2, 3, 5, 6), True, False, True)),
    (tridiagonal, (3, 40)),
    (tridiagonal, (1, 1)),
    (gstv, (3, 40)),
    (tv, (3, 9, True)),
    (tv, (1, 2)),
    (shrink, ((1, 1, 1, 1, 5), (1, 1, 3), True)),
    (admm, ((2, 1, 1, 5, 6), (1, 3, 3), False, (1, 5, 6))),
    (admm, ((2, 3, 3, 5, 6), (2, 3, 3), True, None, True)),
    (admm, ((2, 3, 1, 5, 6), (1, 1, 1), True, (1, 5, 6), True)),
]


def main(capability):
    target, report = GPUTarget("cuda", capability, 32), {}
    backend = make_backend(target)

    def compile_instead(kernel, *args, grid, warmup, **options):
        bind = create_function_from_signature(kernel.signature, kernel.params, backend)
        bound, specialisation, _ = bind(*args, **options)
        if (key := f"{kernel.__name__} {specialisation}") in report:
            return
        parsed, *source = kernel._pack_args(backend, options, bound, specialisation, options)
        binary = triton.compile(ASTSource(kernel, *source), target, parsed.__dict__)
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "kernel.cubin")).write_bytes(binary.asm["cubin"])
            usage = subprocess.check_output(
                [triton.knobs.nvidia.cuobjdump.path, "-res-usage", path], text=True
            )
        found = {name: int(count) for name, count in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}
        report[key] = {"kernel": kernel.__name__, **found}

    JITFunction.run = compile_instead
    fastest = _kernels._fastest
    _kernels._fastest = lambda device_type: fastest("cuda")
    for dtype in (torch.float32, torch.float64):
        for make, sizes in CASES:
            operands.results_and_gradients(
                getattr(_ops, make.__name__), make(Draw(dtype, "cpu"), *sizes)
            )
        _ops.fields.fista_linear(*operands.fista_linear(Draw(dtype, "cpu"), (2, 3, 5, 6)))
    print(json.dumps(list(report.values())))


if __name__ == "__main__":
    main(int(sys.argv[1]))
