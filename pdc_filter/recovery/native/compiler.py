"""Compiles every entry into one object file, stores it, and writes it to standard output.

Only this module imports numba. `library` runs it in another process.

Three things here have no documented interface in numba, so pyproject.toml caps it at the newest release tested:

- `_nrt`, the option that leaves out its allocator, so that the code can run without it;
- `slicing.fix_index`, which is replaced so that no index is tested for being negative;
- the layout of its arrays, in `_read` and `_prefetch`. `numba.carray` is documented, but needs the allocator.
"""

import sys
from collections.abc import Callable, Iterator
from itertools import count, islice
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython import slicing
from numba.extending import intrinsic, overload, register_jitable
from numba.np.arrayobj import populate_array

import pdc_filter.recovery.online.estimator  # noqa: F401  (it imports every kernel)
from pdc_filter.recovery.native import library
from pdc_filter.recovery.native.marks import ENTRIES, KERNELS, parts, prefetch, sqrt
from sttpwire import kernels as sttp_kernels

# No allocation, no exception for a division by zero, and sums in any order. NaN keeps its meaning.
OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
C_LIBRARY = {"exp", "expf", "log", "logf", "pow", "powf", "memcpy", "memmove", "memset"}
TABLE = types.CPointer(types.int64)

# STTP's codec has loops of the same kind, and marks them itself, as it knows nothing of this package.
KERNELS += sttp_kernels.KERNELS
ENTRIES += sttp_kernels.ENTRIES


def compile_entries() -> bytes:
    """Raises RuntimeError if the code would need more than the C library, as it does if a kernel can raise."""
    # Kernels never count from the end. Allowing for it at every index keeps most loops from being vectorised.
    slicing.fix_index = lambda builder, index, size: index
    for function in KERNELS:
        register_jitable(**OPTIONS)(function)
    overload(prefetch, jit_options=OPTIONS)(lambda values, index: lambda values, index: _prefetch(values, index))
    overload(sqrt, jit_options=OPTIONS)(lambda value: lambda value: _sqrt(value))
    module = llvm.parse_assembly("")
    for function in ENTRIES:
        compiled = _with_c_signature(function)
        part = llvm.parse_assembly(compiled.inspect_llvm())
        part.get_function(compiled.native_name).name = function.__name__
        module.link_in(part)
    machine = library.target_machine()
    _optimise(module, machine)
    needed = {f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")} - C_LIBRARY
    if needed:
        raise RuntimeError(f"the kernels call {', '.join(sorted(needed))}")
    code: bytes = machine.emit_object(module)
    return code


@intrinsic  # type: ignore[untyped-decorator]
def _sqrt(_typing: Any, value: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        return builder.call(builder.module.declare_intrinsic("llvm.sqrt", [given[0].type]), given)

    real = types.float32 if value == types.float32 else types.float64
    return real(real), emit


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(_typing: Any, values: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        address = builder.gep(context.make_array(values)(context, builder, given[0]).data, [given[1]])
        signature = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=signature)
        builder.call(function, [builder.bitcast(address, pointer), word(0), word(3), word(1)])  # read, keep, data
        return context.get_dummy_value()

    return types.none(values, types.int64), emit


def _optimise(module: Any, machine: Any) -> None:
    public = {function.__name__ for function in ENTRIES}
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name not in public:
            value.linkage = "internal"
    llvm.set_option("", "--force-vector-interleave=1")  # the loops are short; unrolled, most would stay scalar
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.slp_vectorization = True
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)


def _with_c_signature(function: Callable[..., int]) -> Any:
    """The function, taking its arguments from the table of a `calls.Bound`."""
    unpacked = types.Tuple([_numba_type(hint) for hint in parts(function)])

    @intrinsic  # type: ignore[untyped-decorator]
    def unpack(_typing: Any, table: Any) -> Any:
        return unpacked(TABLE), lambda context, builder, _, given: _read(context, builder, unpacked, given[0], count())

    return numba.cfunc(types.int64(TABLE), **OPTIONS)(lambda table: function(*unpack(table)))


def _numba_type(hint: Any) -> Any:
    if hint is int:
        return types.int64
    if hint is float:
        return types.float64
    if isinstance(hint, type):
        return types.BaseTuple.from_types([_numba_type(field) for field in parts(hint)], hint)
    dtype, dimensions = hint.__metadata__
    return types.Array(numba.from_dtype(np.dtype(dtype)), dimensions, "C")


def _read(context: Any, builder: Any, kind: Any, table: Any, places: Iterator[int]) -> Any:
    """Emit the instructions that build a number, an array or a tuple from the next words of the table."""
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_read(context, builder, part, table, places) for part in kind])
    word = context.get_value_type(types.int64)
    words = (builder.load(builder.gep(table, [word(place)])) for place in places)
    if kind == types.int64:
        return next(words)
    if kind == types.float64:
        return builder.bitcast(next(words), context.get_value_type(kind))
    address, *shape = islice(words, kind.ndim + 1)
    strides = [word(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    populate_array(array, builder.inttoptr(address, array.data.type), shape, strides, strides[-1], meminfo=None)
    return array._getvalue()


def main() -> None:
    try:
        object_file = compile_entries()
    except numba.NumbaError as error:  # the caller reports the last line, and numba's own says nothing
        sys.exit(f"{error}\nnumba {numba.__version__} raised {type(error).__name__}")
    library.link(object_file)  # a symbol that is missing ends the process, so let it end this one
    library.store(object_file)  # here, so that it is kept even if the caller has been stopped
    sys.stdout.buffer.write(object_file)
