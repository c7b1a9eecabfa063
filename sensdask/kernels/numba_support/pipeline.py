"""Numba's compiler, made to optimize and to emit machine code only once for each kernel.

Left alone it does both for every helper too, each time with all that the helper calls.
"""

from copy import copy
from typing import Any

import llvmlite.binding as llvm
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# These look for closures, `with` blocks and array expressions, which no kernel has.
_IDLE_PASSES = {"inline_closure_likes", "with_lifting", "nopython_rewrites", "inline_overloads"}


class _HelperLibrary(JITCodeLibrary):
    """Code that is only ever linked into kernels."""

    @property
    def codegen(self) -> Any:
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """Numba would write to a variable of the machine code."""

    def add_ir_module(self, module: Any) -> None:
        """A routine stays one copy, however many places call it."""
        for function in module.functions:
            if function.blocks and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        module = self._final_module
        for function in module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = "internal"
        # The lanes are vectors already, and the other loops are too short to gain.
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(module, builder)


_signatures: dict[Any, Any] = {}


def _remembering(typing_context: Any) -> Any:
    """A copy that looks through all the templates of an operator only once for the same types."""

    def resolve(function: Any, args: Any, keywords: Any) -> Any:
        if keywords or not isinstance(function, types.Function):
            return resolve_anew(function, args, keywords)
        key = function, tuple(args)
        if key not in _signatures:
            _signatures[key] = resolve_anew(function, args, keywords)
        return _signatures[key]

    twin = copy(typing_context)
    resolve_anew = type(twin).resolve_function_type.__get__(twin)
    twin.resolve_function_type = resolve
    return twin


class HelperCompiler(Compiler):
    library: Any = _HelperLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        self.state.typingctx = _remembering(self.state.typingctx)
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]


class KernelCompiler(HelperCompiler):
    library = _KernelLibrary
