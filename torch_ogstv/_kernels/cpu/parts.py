"""Compiling the parts of a kernel only as far as linking needs.

Numba would optimise each part and make machine code for it, and then again inside every part that
calls it. No part is ever run by itself, so that is most of the time of a first call, wasted.
"""

from typing import Any

from numba.core import codegen, compiler

_ENVIRONMENT = "_ZN08NumbaEnv"  # how the names of Numba's pointers to its environments start


class _LinkOnly(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """In the place of the code, Numba gets only the pointer that it insists on setting."""
        stub = self.codegen.create_library(self.name)
        module = stub.create_ir_module(self.name)
        for variable in self._final_module.global_variables:
            if variable.name.startswith(_ENVIRONMENT):
                self.context.declare_env_global(module, variable.name)
        stub.add_ir_module(module)
        stub.finalize()
        self.stub = stub
        self._finalized = True


class PartCompiler(compiler.Compiler):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        context = self.state.targetctx
        self.state.library = _LinkOnly(context.codegen(), "part")
        self.state.library.context = context
