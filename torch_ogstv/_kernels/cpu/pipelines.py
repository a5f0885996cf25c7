"""Numba's pipelines, without the work that only makes a first call slow."""

import functools
import gc
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler

from ..notice import compiling

_ENVIRONMENT = "_ZN08NumbaEnv"  # how the names of Numba's pointers to its environments start
_NEW_PASSES = hasattr(codegen.JITCPUCodegen, "_pass_builder")  # Numba 0.61 has LLVM's old manager.
# For closures, array expressions and other things that no part uses.
_NEEDLESS = ("inline_closure_likes", "nopython_rewrites", "inline_inlinables", "with_lifting")


class _LinkOnly(codegen.JITCodeLibrary):
    """For a part, which is never run by itself.

    Numba would optimise it and make machine code for it, and then again in each of its callers.
    """

    def _optimize_functions(self, module: Any) -> None:
        """Enough to keep the copies of it small."""
        if not _NEW_PASSES:
            super()._optimize_functions(module)
            return
        module.data_layout = self.codegen._data_layout
        builder = _builder(self.codegen._tm_features)
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_refprune_pass()
        passes.run(module, builder)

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


class _Rolled(codegen.JITCodeLibrary):
    """One light round of optimisation, by the costs of no particular CPU.

    For AMD's, LLVM unrolls every loop up to eight times, which more than doubles the time.
    """

    def _optimize_final_module(self) -> None:
        builder = _builder(self.codegen._tm_features)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


def _builder(features: str) -> Any:
    options = binding.create_pipeline_tuning_options(speed_level=1)
    options.loop_interleaving = False
    return binding.create_pass_builder(_generic(features), options)


@functools.cache
def _generic(features: str) -> Any:
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(cpu="generic", features=features)


class KernelCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        """Compiling makes millions of objects, and each collection would visit PyTorch's too."""
        collects = gc.isenabled()
        gc.disable()
        try:
            with compiling("its CPU kernels"):
                return super().compile_extra(function)
        finally:
            if collects:
                gc.enable()


class RolledCompiler(KernelCompiler):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if _NEW_PASSES:
            self.state.library = _Rolled(self.state.targetctx.codegen(), "kernel")
            self.state.library.enable_object_caching()


class PartCompiler(compiler.Compiler):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        context = self.state.targetctx
        self.state.library = _LinkOnly(context.codegen(), "part")
        self.state.library.context = context

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].name() not in _NEEDLESS]
        return [pipeline]
