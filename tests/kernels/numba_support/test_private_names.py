"""What the kernels need of numba and llvmlite beyond their documented interfaces.

After an upgrade, a failure here names what moved. Otherwise it shows as an error in compiling.
"""

from operator import attrgetter
from pkgutil import resolve_name

import numba
import pytest
from llvmlite import ir
from numba.core.registry import cpu_target

from sensdask.kernels.numba_support import simd

USED_BY = {
    "numba.core.cgutils:get_or_insert_function": "simd.py",
    "numba.core.cgutils:if_unlikely": "arrays.py",
    "numba.core.cgutils:make_anonymous_struct": "arrays.py",
    "numba.core.cgutils:unpack_tuple": "arrays.py and simd.py",
    "numba.core.cgutils:is_not_null": "records.py and simd.py",
    "numba.core.codegen:JITCodeLibrary._finalize_final_module": "pipeline.py",
    "numba.core.codegen:JITCodeLibrary._optimize_final_module": "pipeline.py",
    "numba.core.codegen:JITCodeLibrary.add_ir_module": "pipeline.py",
    "numba.core.compiler:Compiler.compile_extra": "pipeline.py",
    "numba.core.typing.templates:AttributeTemplate": "records.py",
    "numba.extending:models.PrimitiveModel": "simd.py",
    "numba.extending:models.StructModel": "arrays.py",
    "numba:config.BOUNDSCHECK": "arrays.py and compiling.py",
    "numba:config.CACHE_DIR": "compiling.py",
    "llvmlite.ir:IRBuilder._insert": "simd.py",
    "llvmlite.ir:StoreInstr.descr": "simd.py",
}
OF_THE_CONTEXT = [
    *("call_conv.return_user_exc", "cast", "get_dummy_value", "get_value_type", "make_array"),
]


@pytest.mark.parametrize("name", USED_BY)
def test_a_name_is_still_there(name):
    try:
        resolve_name(name)
    except (ImportError, AttributeError):
        pytest.fail(f"{name} is gone, and kernels/numba_support/{USED_BY[name]} uses it")


@pytest.mark.parametrize("name", OF_THE_CONTEXT)
def test_the_target_context_still_emits_code_with(name):
    assert callable(attrgetter(name)(cpu_target.target_context))


def test_magic_tuple_still_names_the_cpu_for_the_cache():
    triple, cpu, features = cpu_target.target_context.codegen().magic_tuple()
    assert triple and isinstance(cpu, str) and isinstance(features, str)


@pytest.mark.parametrize("option", ["_nrt", "no_cfunc_wrapper", "no_cpython_wrapper"])
def test_njit_still_takes(option):
    assert hasattr(cpu_target.options, option)


def test_compile_still_returns_the_function_itself():
    assert numba.njit(_nrt=False)(lambda x: x + 1).compile((numba.int64,))(1) == 2


def test_llvmlite_still_prints_a_store_through_descr():
    kind = ir.FunctionType(ir.VoidType(), [ir.DoubleType(), ir.DoubleType().as_pointer()])
    function = ir.Function(ir.Module(), kind, "f")
    builder = ir.IRBuilder(function.append_basic_block())
    builder._insert(simd._PlainStore(builder.block, *function.args))
    assert "store volatile double" in str(function)
