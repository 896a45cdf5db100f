"""Parallel loops that are safe under threads and after `fork`."""

from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastprox.jit.compiler import Routine, routine
from fastprox.jit.control import POINTER, WORD, emit_poll
from fastprox.jit.team import WORK, emit_teamwork

Arguments = ParamSpec("Arguments")

_WORK_PER_CHUNK = 50_000
# With less than this to read, calling on a helper costs more than it saves.
_LEAST_PARALLEL_WORK = 200_000
_NEXT, _COUNT, _FAILED, _ARGUMENTS = range(4)


@routine
def chunk_count(work: float, most: int) -> int:
    """Choose how many chunks `work` (in numbers read) is worth: one if it is small.

    The count ignores the number of cores, so results do not depend on it.
    """
    if work < _LEAST_PARALLEL_WORK:
        return 1
    return max(1, int(min(work / _WORK_PER_CHUNK, most)))


@routine
def chunk_range(chunk: int, chunks: int, size: int) -> tuple[int, int]:
    """Return the start and stop of one chunk's share of `range(size)`."""
    return size * chunk // chunks, size * (chunk + 1) // chunks


def _define_worker(context: Any, module: Any, task: Any, job_type: Any) -> Any:
    """Define the C function that claims chunks of a job until none are left."""
    worker = ir.Function(module, WORK, module.get_unique_name("fastprox_worker"))
    worker.linkage = "internal"
    worker.attributes.add("noinline")
    builder = ir.IRBuilder(worker.append_basic_block())
    claim, run, done = (worker.append_basic_block() for _ in range(3))
    job = builder.bitcast(worker.args[0], job_type.as_pointer())
    fields = [cgutils.gep_inbounds(builder, job, 0, index) for index in range(4)]
    count = builder.load(fields[_COUNT])
    arguments = cgutils.unpack_tuple(builder, builder.load(fields[_ARGUMENTS]))
    builder.branch(claim)

    builder.position_at_end(claim)
    chunk = builder.atomic_rmw("add", fields[_NEXT], WORD(1), "monotonic")
    builder.cbranch(builder.icmp_signed("<", chunk, count), run, done)

    builder.position_at_end(run)
    status, _ = context.call_internal_no_propagate(
        builder, task.fndesc, task.signature, [chunk, count, *arguments]
    )
    with builder.if_then(status.is_error):
        builder.store(WORD(1), fields[_FAILED])
    with builder.if_then(builder.icmp_signed(">", count, WORD(1))):  # noqa: SIM117
        with builder.if_then(emit_poll(builder)):
            builder.atomic_rmw("add", fields[_NEXT], count, "monotonic")
    builder.branch(claim)

    builder.position_at_end(done)
    builder.ret(POINTER(None))
    return worker


def _emit_loop(context: Any, builder: Any, task: Any, count: Any, arguments: Any) -> None:
    context.add_linking_libs([task.library])
    contents = cgutils.make_anonymous_struct(builder, [WORD(0), count, WORD(0), arguments])
    # Not on the stack: a greenlet's is moved aside if it yields while the helpers are at work.
    job = context.nrt.allocate(builder, WORD(context.get_abi_sizeof(contents.type)))
    record = builder.bitcast(job, contents.type.as_pointer())
    builder.store(contents, record)
    worker = _define_worker(context, builder.module, task, contents.type)
    emit_teamwork(builder, worker, job, count)
    failed = builder.load(cgutils.gep_inbounds(builder, record, 0, _FAILED))
    context.nrt.free(builder, job)
    with builder.if_then(cgutils.is_not_null(builder, failed), likely=False):
        message = "a parallel loop ran out of memory or indexed out of bounds"
        context.call_conv.return_user_exc(builder, RuntimeError, (message,))


def parallel(
    task: Callable[Concatenate[int, int, Arguments], None],
) -> Callable[Concatenate[int, Arguments], None]:
    """Turn `task(chunk, chunks, *arguments)` into `task(chunks, *arguments)` for compiled callers.

    The call runs every chunk, spread over the cores; inside another parallel loop
    it is serial. Ctrl-C skips the chunks not yet begun, so check `interrupted()`
    before using what they wrote as indices.
    """
    body = Routine(task)

    def run_chunks(typing_context: Any, chunks: Any, *arguments: Any) -> Any:
        kinds = tuple(map(types.unliteral, arguments))
        compiled = body.compiled_for((types.int64, types.int64, *kinds))

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            _emit_loop(context, builder, compiled, *values)
            return context.get_dummy_value()

        return types.none(types.int64, types.StarArgTuple.from_types(kinds)), emit

    return intrinsic(run_chunks)
