"""Give a kernel that is written for one plane its batch axis and its threads.

A kernel's last arguments are `start` and `stop`, a range of its tasks. Of each argument with two axes it sees its
plane's row, or the only row if that is shared. So no plane's result can depend on another's. If the argument before
`start` is called `work`, it is scratch, of which the kernel sees its thread's row.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from . import boards
from .cache import compiled

Kernel: TypeAlias = Any
"""What `kernel` makes: a compiled function that `threads.in_parallel` can run."""

# What each thread runs. `tasks` is the count in one plane, and `limits` divides the tasks of all planes into ranges.
# The caller has seat 0, and `seats` more are offered to helper threads: see `boards`.
_LOOP = """def {name}(arguments, tasks, limits, board, seats, seat):
    if seat == 0:
        post(board, this_call(), seats)
    while True:
        turn = claim(board)
        if turn >= limits.size - 1:
            break
        start = limits[turn]
        stop = limits[turn + 1]
        for plane in range(start // tasks, -(-stop // tasks)):
            {parameters}, = of_plane(arguments, plane)
            {take_scratch}
            body({parameters}, max(start - plane * tasks, 0), min(stop - plane * tasks, tasks))
    if seat == 0:
        close(board, seats)
"""


def kernel(function: Callable[..., Any]) -> Kernel:
    """Compile a loop through the tasks of one plane after another, for `threads.in_parallel`.

    The loop is written out for each kernel, because Numba caches no closure over a compiled function, and inlines no
    call with a starred argument.
    """
    code = function.__code__
    name = function.__name__
    # All but `start` and `stop`. The underscore keeps them apart from the loop's variables.
    parameters = [f"{parameter}_" for parameter in code.co_varnames[: code.co_argcount - 2]]
    take_scratch = "work_ = of_plane(arguments[-1], seat)" if parameters[-1] == "work_" else ""
    source = _LOOP.format(name=name, parameters=", ".join(parameters), take_scratch=take_scratch)
    namespace = {
        **vars(boards),
        "__name__": function.__module__,
        "of_plane": _of_plane,
        "body": numba.njit(inline="always")(function),
    }
    # Numba files a cached function under its source file and line, so the loop takes those of the kernel.
    blank_lines = "\n" * (code.co_firstlineno - 1)
    exec(compile(blank_lines + source, code.co_filename, "exec"), namespace)
    return compiled(namespace[name])


def _plane_type(batch_type: types.Type) -> types.Type:
    """The type of what a kernel sees of an argument: arrays become flat, also inside tuples."""
    if isinstance(batch_type, types.BaseTuple):
        return types.Tuple([_plane_type(part) for part in batch_type])
    if isinstance(batch_type, types.Array):
        return batch_type.copy(ndim=1)
    return batch_type


@intrinsic
def _of_plane(typing: Any, arguments: Any, plane: Any) -> Any:
    """The arguments, with each array of two axes replaced by a view of one plane's row."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        batch, plane_index = values

        def of_plane(batch_type: types.Type, value: ir.Value) -> ir.Value:
            row_type = _plane_type(batch_type)
            if isinstance(batch_type, types.BaseTuple):
                parts = map(of_plane, batch_type, cgutils.unpack_tuple(builder, value))
                return context.make_tuple(builder, row_type, list(parts))
            if row_type == batch_type:
                return value
            whole = context.make_array(batch_type)(context, builder, value)
            row = context.make_array(row_type)(context, builder)
            rows, size = cgutils.unpack_tuple(builder, whole.shape)
            is_shared = builder.icmp_signed("==", rows, rows.type(1))
            index = builder.select(is_shared, rows.type(0), plane_index)
            data = builder.gep(whole.data, [builder.mul(index, size)])
            itemsize = whole.itemsize
            context.populate_array(row, data=data, shape=[size], strides=[itemsize], itemsize=itemsize, meminfo=None)
            return row._getvalue()

        return of_plane(arguments, batch)

    return _plane_type(arguments)(arguments, types.intp), emit
