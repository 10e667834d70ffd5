"""How a running kernel gets helper threads, without Python or a system call on the way.

A board is a few integers that the threads share. The caller posts its call there, with a number of seats. Each helper
that takes a seat repeats the call with that seat's number, and all of them claim ranges of tasks from one counter. The
caller waits only for those who came.
"""

import ctypes
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from .simd import Flat, routine

# The words of a board.
_ENTRY = 0  # the address of the function that a helper calls
_ARGUMENTS = 1  # the address of its packed arguments
_NEXT_RANGE = 2  # the first range of tasks that nobody has claimed
_FREE_SEATS = 3
_HELPERS_DONE = 4
_YIELD = 5  # the address of the system's function that gives up the core; cached code cannot hold it as a constant
_WORDS = 16  # so many that no two boards share a cache line

_IDLE_LOOKS = 2000  # how often a helper looks for work before it sleeps: about a millisecond's worth
_WORD = ir.IntType(64)

if sys.platform == "win32":
    _yield = ctypes.windll.kernel32.SwitchToThread
else:
    _yield = ctypes.CDLL(None).sched_yield
_YIELD_ADDRESS = ctypes.cast(_yield, ctypes.c_void_p).value or 0


def new_boards(count: int) -> np.ndarray:
    """Empty boards, one in each row."""
    boards = np.zeros((count, _WORDS), np.int64)
    boards[:, _YIELD] = _YIELD_ADDRESS
    return boards


def _atomic(operation: Callable[..., ir.Value]) -> Any:
    """Make an atomic function of a board, a word's index and two numbers, which returns the word's old value.

    Callers pass 0 for a number that the operation does not use.
    """

    @intrinsic
    def function(typing: Any, board: Any, index: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
            array, at, *numbers = values
            words = context.make_array(board)(context, builder, array).data
            return operation(builder, builder.gep(words, [at]), *numbers)

        return types.int64(board, types.intp, types.int64, types.int64), emit

    return function


_read = _atomic(lambda builder, at, *_: builder.load_atomic(at, "seq_cst", 8))
_add = _atomic(lambda builder, at, value, _: builder.atomic_rmw("add", at, value, "seq_cst"))
_exchange = _atomic(lambda builder, at, value, _: builder.atomic_rmw("xchg", at, value, "seq_cst"))
_compare_and_swap = _atomic(
    lambda builder, at, old, new: builder.extract_value(builder.cmpxchg(at, old, new, "seq_cst"), 0)
)


@intrinsic
def _call(typing: Any, address: Any, first: Any, second: Any) -> Any:
    """Call the machine code at an address, with two integers."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        function, *arguments = values
        function_type = ir.FunctionType(ir.VoidType(), [_WORD, _WORD])
        builder.call(builder.inttoptr(function, function_type.as_pointer()), arguments)

    return types.void(types.int64, types.int64, types.int64), emit


@intrinsic
def this_call(typing: Any) -> Any:
    """The addresses of a function that repeats the running call with another seat, and of that call's arguments.

    The seat is the last argument. The others are copied to the caller's stack, so they last until it returns.
    """

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        running = builder.function
        result, exception, *arguments, _seat = running.args  # Numba's calling convention adds the first two
        packed = cgutils.alloca_once_value(builder, cgutils.pack_struct(builder, arguments))

        entry = ir.Function(builder.module, ir.FunctionType(ir.VoidType(), [_WORD, _WORD]), f"{running.name}.again")
        entry.linkage = "internal"
        packed_address, seat = entry.args
        inner = ir.IRBuilder(entry.append_basic_block())
        unpacked = cgutils.unpack_tuple(inner, inner.load(inner.inttoptr(packed_address, packed.type)), len(arguments))
        outcomes = [inner.alloca(result.type.pointee), inner.alloca(exception.type.pointee)]
        inner.call(running, [*outcomes, *unpacked, seat], attrs=("noinline",))
        inner.ret_void()

        addresses = [builder.ptrtoint(entry, _WORD), builder.ptrtoint(packed, _WORD)]
        return context.make_tuple(builder, signature.return_type, addresses)

    return types.UniTuple(types.int64, 2)(), emit


@routine
def post(board: Flat, call: tuple[int, int], seats: int) -> None:
    """Offer `this_call` to helpers. The seats are written last, since a helper may start as soon as it sees one."""
    board[_ENTRY], board[_ARGUMENTS] = call
    board[_NEXT_RANGE] = 0
    board[_HELPERS_DONE] = 0
    _exchange(board, _FREE_SEATS, seats, 0)


@routine
def claim(board: Flat) -> int:
    """Take the number of the next range of tasks. It may be past the last."""
    return _add(board, _NEXT_RANGE, 1, 0)


@routine
def close(board: Flat, seats: int) -> None:
    """Withdraw the free seats, and wait for the helpers that took one."""
    taken = seats - _exchange(board, _FREE_SEATS, 0, 0)
    while _read(board, _HELPERS_DONE, 0, 0) < taken:
        _call(board[_YIELD], 0, 0)


def serve(words: Flat) -> None:
    """Help at the boards, which lie end to end in `words`, until there has been no work for a while.

    Yielding between looks leaves a busy machine's cores to others.
    """
    idle_looks = 0
    while idle_looks < _IDLE_LOOKS:
        idle_looks += 1
        for board_at in range(0, words.size, _WORDS):
            seat = _read(words, board_at + _FREE_SEATS, 0, 0)
            if seat and _compare_and_swap(words, board_at + _FREE_SEATS, seat, seat - 1) == seat:
                _call(words[board_at + _ENTRY], words[board_at + _ARGUMENTS], seat)
                _add(words, board_at + _HELPERS_DONE, 1, 0)
                idle_looks = 0
        _call(words[_YIELD], 0, 0)
