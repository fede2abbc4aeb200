"""Writes the LLVM code that makes a kernel a built-in function of Python.

The wrapper checks the arguments, puts them in an array of 64-bit *slots*, and calls the kernel's
entry function without the GIL. The first slots are for the results. Then comes one slot for each
integer and for each array, with tuples flattened. An array's slot holds the address of the numpy
object. The code uses only the stable binary interfaces of Python and numpy.
"""

from collections.abc import Iterator

from hrlzfs._kernels.signatures import (
    ALL_ARGUMENTS,
    ArgumentType,
    ArrayType,
    TupleType,
)

# The name by which the wrapper calls the entry function.
ENTRY = "hrlzfs_entry"
RESULT_SLOTS = 8

# Byte offsets in numpy 2's array objects and dtype objects, which follow Python's object header.
_HEADER_BYTES = object.__basicsize__
DATA_OFFSET = _HEADER_BYTES
SHAPE_OFFSET = _HEADER_BYTES + 16
_FIELD_OFFSETS = {
    # In any object:
    "type": _HEADER_BYTES - 8,
    # In an array:
    "axes": _HEADER_BYTES + 8,
    "dtype": _HEADER_BYTES + 40,
    "flags": _HEADER_BYTES + 48,
    # In a dtype:
    "kind": _HEADER_BYTES + 8,
    "order": _HEADER_BYTES + 10,
    "item_size": _HEADER_BYTES + 24,
}

# The exported function, and a function for each kind of argument, which returns whether the value
# fits and puts it in its slot. `i32 1` in the method's definition is METH_VARARGS, and a byte order
# of 62 is ">".
_COMMON_CODE = """
declare i32 @{entry}(ptr, ptr, i64)
declare ptr @PyCFunction_NewEx(ptr, ptr, ptr)
declare ptr @PyErr_Format(ptr, ptr, ...)
declare ptr @PyErr_Occurred()
declare void @PyEval_RestoreThread(ptr)
declare ptr @PyEval_SaveThread()
declare i64 @PyLong_AsLongLong(ptr)
declare ptr @PyTuple_GetItem(ptr, i64)
declare i64 @PyTuple_Size(ptr)
declare i32 @PyType_IsSubtype(ptr, ptr)
declare ptr @Py_BuildValue(ptr, ...)
@PyExc_IndexError = external global ptr
@PyExc_TypeError = external global ptr
@method = internal global {{ptr, ptr, i32, ptr}}
  {{ptr @name, ptr @"call.{symbol}", i32 1, ptr null}}

define ptr @"{symbol}"(ptr %ndarray) {{
  %function = call ptr @PyCFunction_NewEx(ptr @method, ptr %ndarray, ptr null)
  ret ptr %function
}}

define internal i1 @take_tuple(ptr %value, i64 %length) noinline {{
  %size = call i64 @PyTuple_Size(ptr %value)
  %fits = icmp eq i64 %size, %length
  ret i1 %fits
}}

define internal i1 @take_integer(ptr %value, ptr %slot) noinline {{
  %word = call i64 @PyLong_AsLongLong(ptr %value)
  store i64 %word, ptr %slot
  %error = call ptr @PyErr_Occurred()
  %fits = icmp eq ptr %error, null
  ret i1 %fits
}}

define internal i1 @take_array(
    ptr %value, ptr %slot, ptr %ndarray, i32 %axes, i8 %kind, i64 %item_size) noinline {{
  store ptr %value, ptr %slot
  %type.at = getelementptr i8, ptr %value, i64 {type}
  %type = load ptr, ptr %type.at
  %subtype = call i32 @PyType_IsSubtype(ptr %type, ptr %ndarray)
  %is_array = icmp ne i32 %subtype, 0
  br i1 %is_array, label %array, label %other
other:
  ret i1 false
array:
  %axes.at = getelementptr i8, ptr %value, i64 {axes}
  %own_axes = load i32, ptr %axes.at
  %flags.at = getelementptr i8, ptr %value, i64 {flags}
  %flags = load i32, ptr %flags.at
  %dtype.at = getelementptr i8, ptr %value, i64 {dtype}
  %dtype = load ptr, ptr %dtype.at
  %kind.at = getelementptr i8, ptr %dtype, i64 {kind}
  %own_kind = load i8, ptr %kind.at
  %order.at = getelementptr i8, ptr %dtype, i64 {order}
  %order = load i8, ptr %order.at
  %size.at = getelementptr i8, ptr %dtype, i64 {item_size}
  %own_size = load i64, ptr %size.at
  %contiguous = trunc i32 %flags to i1
  %same_axes = icmp eq i32 %own_axes, %axes
  %same_kind = icmp eq i8 %own_kind, %kind
  %same_size = icmp eq i64 %own_size, %item_size
  %not_big_endian = icmp ne i8 %order, 62
  %laid_out = and i1 %contiguous, %same_axes
  %same_item = and i1 %same_kind, %same_size
  %typed = and i1 %same_item, %not_big_endian
  %fits = and i1 %laid_out, %typed
  ret i1 %fits
}}
"""

# The built-in function itself. The entry follows numba's convention: it takes places for a result
# and an exception, which we don't read, and returns 0 unless it raised. Only a bounds check raises.
_CALL_CODE = """
define internal ptr @"call.{symbol}"(ptr %ndarray, ptr %arguments) {{
  %slots = alloca i64, i64 {slot_count}
  %unused = alloca i64, i64 2
  {checks}
  %thread = call ptr @PyEval_SaveThread()
  %address = ptrtoint ptr %slots to i64
  %status = call i32 @{entry}(ptr %unused, ptr %unused, i64 %address)
  call void @PyEval_RestoreThread(ptr %thread)
  %ended_well = icmp eq i32 %status, 0
  br i1 %ended_well, label %done, label %out_of_bounds
done:
  {loads}
  %result = call ptr (ptr, ...) @Py_BuildValue(ptr @format{results})
  ret ptr %result
out_of_bounds:
  %index_error = load ptr, ptr @PyExc_IndexError
  call ptr (ptr, ptr, ...) @PyErr_Format(ptr %index_error, ptr @bad_index, ptr @name)
  ret ptr null
wrong_type:
  %which = phi ptr {wrong_types}
  %type_error = load ptr, ptr @PyExc_TypeError
  call ptr (ptr, ptr, ...) @PyErr_Format(ptr %type_error, ptr @bad_type, ptr @name, ptr %which)
  ret ptr null
}}
"""


def wrapper_code(symbol: str, name: str, signature: TupleType, result_count: int) -> str:
    """LLVM assembly that wraps the kernel `name`.

    It exports `symbol`, a function that takes numpy's array type and returns the built-in function.
    """
    checks = _ArgumentChecks()
    checks.add("%arguments", signature, ALL_ARGUMENTS)
    strings = {
        "name": name,
        "format": "L" * result_count,
        "bad_index": "kernel %s failed a bounds check",
        "bad_type": "kernel %s needs %s",
        **{f"need{number}": need for number, need in enumerate(checks.needs)},
    }
    constants = (
        f'@{label} = internal constant [{len(text) + 1} x i8] c"{text}\\00"'
        for label, text in strings.items()
    )
    common = _COMMON_CODE.format(entry=ENTRY, symbol=symbol, **_FIELD_OFFSETS)
    call = _CALL_CODE.format(
        entry=ENTRY,
        symbol=symbol,
        slot_count=checks.slot_count,
        checks="\n".join(checks.lines),
        loads="\n".join(_result_loads(result_count)),
        results="".join(f", i64 %result{slot}" for slot in range(result_count)),
        wrong_types=", ".join(
            f"[@need{number}, %check{number}]" for number in range(len(checks.needs))
        ),
    )
    return "\n".join([common, *constants, call])


def _result_loads(result_count: int) -> Iterator[str]:
    for slot in range(result_count):
        yield f"%result{slot}.at = getelementptr i64, ptr %slots, i64 {slot}"
        yield f"%result{slot} = load i64, ptr %result{slot}.at"


class _ArgumentChecks:
    """Collects a basic block for each argument and each item of a tuple.

    A block checks its value and fills its slot, or jumps to the code that raises TypeError.
    """

    def __init__(self) -> None:
        self.lines = ["br label %check0", "check0:"]
        # For each block, what the error message says that the kernel needs.
        self.needs: list[str] = []
        self.slot_count = RESULT_SLOTS

    def add(self, value: str, expected: ArgumentType, name: str) -> None:
        """Add the blocks for the Python object in the LLVM variable `value`."""
        need = expected.describe(name)
        if isinstance(expected, TupleType):
            self._add_block(f"@take_tuple(ptr {value}, i64 {len(expected.types)})", need)
            for index, (item_name, item_type) in enumerate(expected.items(name)):
                item = f"{value}.{index}"
                self.lines.append(f"{item} = call ptr @PyTuple_GetItem(ptr {value}, i64 {index})")
                self.add(item, item_type, item_name)
            return
        slot = f"%slot{self.slot_count}"
        self.lines.append(f"{slot} = getelementptr i64, ptr %slots, i64 {self.slot_count}")
        self.slot_count += 1
        if isinstance(expected, ArrayType):
            dtype = expected.dtype
            layout = f"i32 {expected.axes}, i8 {ord(dtype.kind)}, i64 {dtype.itemsize}"
            self._add_block(f"@take_array(ptr {value}, ptr {slot}, ptr %ndarray, {layout})", need)
        else:
            self._add_block(f"@take_integer(ptr {value}, ptr {slot})", need)

    def _add_block(self, call: str, need: str) -> None:
        number = len(self.needs)
        self.needs.append(need)
        self.lines += [
            f"%fits{number} = call i1 {call}",
            f"br i1 %fits{number}, label %check{number + 1}, label %wrong_type",
            f"check{number + 1}:",
        ]
