"""LLVM code that makes a kernel a built-in function of Python, through the stable interface.

It checks the arguments, puts them in a *frame* of words, and calls the kernel without the GIL.
The frame has some slots for the results, then one for each integer, and one for each array, which
holds the address of the numpy object.
"""

from collections.abc import Iterator
from typing import Any

from numba import types
from numba.np.numpy_support import as_dtype

ENTRY = "hrlzfs_entry"
RESULT_SLOTS = 8

# Offsets in numpy 2's array and dtype objects, which are part of its stable binary interface.
_HEAD = object.__basicsize__
DATA_OFFSET, SHAPE_OFFSET = _HEAD, _HEAD + 16
_FIELDS = {
    "type": _HEAD - 8,
    "axes": _HEAD + 8,
    "dtype": _HEAD + 40,
    "flags": _HEAD + 48,
    "kind": _HEAD + 8,
    "order": _HEAD + 10,
    "item_size": _HEAD + 24,
}

_SHARED = """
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

_CALL = """
define internal ptr @"call.{symbol}"(ptr %ndarray, ptr %arguments) {{
  %frame = alloca i64, i64 {slots}
  %unread = alloca i64, i64 2
  {checks}
  %thread = call ptr @PyEval_SaveThread()
  %address = ptrtoint ptr %frame to i64
  %status = call i32 @{entry}(ptr %unread, ptr %unread, i64 %address)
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
misfit:
  %which = phi ptr {misfits}
  %type_error = load ptr, ptr @PyExc_TypeError
  call ptr (ptr, ptr, ...) @PyErr_Format(ptr %type_error, ptr @bad_type, ptr @name, ptr %which)
  ret ptr null
}}
"""


def wrapper_code(symbol: str, name: str, parameters: list[str], kinds: Any, results: int) -> str:
    """`symbol` becomes a function that takes numpy's array type, and makes the built-in."""
    steps = _Steps()
    steps.take("%arguments", kinds, "its arguments", parameters)
    texts = {
        "name": name,
        "format": "L" * results,
        "bad_index": "kernel %s failed a bounds check",
        "bad_type": "kernel %s needs %s",
        **{f"want{number}": want for number, want in enumerate(steps.wants)},
    }
    constants = (
        f'@{label} = internal constant [{len(text) + 1} x i8] c"{text}\\00"'
        for label, text in texts.items()
    )
    call = _CALL.format(
        entry=ENTRY,
        symbol=symbol,
        slots=steps.slots,
        checks="\n".join(steps.lines),
        loads="\n".join(_loads(results)),
        results="".join(f", i64 %result{slot}" for slot in range(results)),
        misfits=", ".join(f"[@want{step}, %check{step}]" for step in range(len(steps.wants))),
    )
    return "\n".join([_SHARED.format(entry=ENTRY, symbol=symbol, **_FIELDS), *constants, call])


def _loads(results: int) -> Iterator[str]:
    for slot in range(results):
        yield f"%result{slot}.at = getelementptr i64, ptr %frame, i64 {slot}"
        yield f"%result{slot} = load i64, ptr %result{slot}.at"


class _Steps:
    """A block of code for each argument and each member of a tuple, which checks and takes it."""

    def __init__(self) -> None:
        self.lines = ["br label %check0", "check0:"]
        self.wants: list[str] = []
        self.slots = RESULT_SLOTS

    def take(self, value: str, kind: Any, name: str, members: list[str] | None = None) -> None:
        if isinstance(kind, types.BaseTuple):
            self._take_tuple(value, kind, name, members)
            return
        slot = f"%slot{self.slots}"
        self.lines.append(f"{slot} = getelementptr i64, ptr %frame, i64 {self.slots}")
        self.slots += 1
        if not isinstance(kind, types.Array):
            self._check(f"@take_integer(ptr {value}, ptr {slot})", f"{name} as an integer")
            return
        item = as_dtype(kind.dtype)
        shape = f"i32 {kind.ndim}, i8 {ord(item.kind)}, i64 {item.itemsize}"
        self._check(
            f"@take_array(ptr {value}, ptr {slot}, ptr %ndarray, {shape})",
            f"{name} as a contiguous {kind.ndim}-D array of {item.name}",
        )

    def _take_tuple(self, value: str, kind: Any, name: str, members: list[str] | None) -> None:
        self._check(f"@take_tuple(ptr {value}, i64 {len(kind)})", f"{len(kind)} items as {name}")
        members = members or [f"{name}.{key}" for key in getattr(kind, "fields", range(len(kind)))]
        for index, (member, member_kind) in enumerate(zip(members, kind, strict=True)):
            item = f"{value}.{index}"
            self.lines.append(f"{item} = call ptr @PyTuple_GetItem(ptr {value}, i64 {index})")
            self.take(item, member_kind, member)

    def _check(self, call: str, want: str) -> None:
        step = len(self.wants)
        self.wants.append(want)
        self.lines += [
            f"%fits{step} = call i1 {call}",
            f"br i1 %fits{step}, label %check{step + 1}, label %misfit",
            f"check{step + 1}:",
        ]
