"""The native code that runs a kernel's ranges of tasks on OpenMP's threads.

No thread enters Python on the way, so a launch takes microseconds, and Ctrl-C waits for its end.
In C, it would read::

    void work(Job *job) {
        flush denormals to zero;
        for (each range, starting from this thread's own)
            if (no other thread has claimed it)
                if (body(first, last, arguments) failed) note the error in the job;
        restore the mode for denormals;
    }

A thread that starts from its own range finds its data in its own cache at the next launch. Going on
to the others means that none is left if a thread is late, or never comes.
"""

import platform
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_TO_ZERO = 0x8000
_DENORMALS_ARE_ZERO = 0x40

_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)
_WORK = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
_PARALLEL = ir.FunctionType(ir.VoidType(), [_WORK.as_pointer(), cgutils.voidptr_t, _INT32, _INT32])
_THREAD_NUMBER = ir.FunctionType(_INT32, [])


class Team(NamedTuple):
    first: int  # task
    last: int
    claims: NDArray[Any]  # a zero for each range, in int64
    parallel: int  # the address of GOMP_parallel, or 0 to work in the calling thread alone
    thread_number: int  # the address of omp_get_thread_num, or 0
    threads: int


def runner(body: Any) -> Any:
    """An intrinsic ``run(team, arguments)`` for the compiled ``body(first, last, *arguments)``."""

    @intrinsic
    def run(_: Any, team_type: Any, arguments_type: Any) -> Any:
        signature = (types.intp, types.intp, *arguments_type)
        body.compile(signature)

        def lower(context: Any, builder: Any, call: Any, values: Any) -> None:
            job = _Job(context, team_type, arguments_type)
            work, status = _define_work(job, builder.module, body.overloads[signature])
            _start(job, builder, work, status, values)

        return types.void(team_type, arguments_type), lower

    return run


class _Job:
    """The layout of what the threads share: the team, the arguments, and the first error."""

    TEAM, ARGUMENTS, ERROR_CODE, ERROR = range(4)

    def __init__(self, context: Any, team_type: Any, arguments_type: Any) -> None:
        self.context = context
        self.team_type = team_type
        values = [context.get_value_type(kind) for kind in (team_type, arguments_type)]
        self.type = ir.LiteralStructType([*values, _INT32, cgutils.voidptr_t])

    def field(self, builder: Any, job: Any, index: int) -> Any:
        return cgutils.gep_inbounds(builder, job, 0, index)

    def team(self, builder: Any, job: Any) -> Any:
        team = builder.load(self.field(builder, job, self.TEAM))
        return Team(*cgutils.unpack_tuple(builder, team))


def _start(job: _Job, builder: Any, work: Any, status: Any, values: Any) -> None:
    """Fill in a job, have it done, and raise whatever any thread raised."""
    shared = cgutils.alloca_once(builder, job.type, zfill=True)
    for index, value in zip((job.TEAM, job.ARGUMENTS), values, strict=True):
        builder.store(value, job.field(builder, shared, index))
    team = job.team(builder, shared)
    address = builder.bitcast(shared, cgutils.voidptr_t)
    with builder.if_else(cgutils.is_null(builder, team.parallel)) as (alone, together):
        with alone:
            builder.call(work, [address])
        with together:
            parallel = builder.inttoptr(team.parallel, _PARALLEL.as_pointer())
            builder.call(parallel, [work, address, builder.trunc(team.threads, _INT32), _INT32(0)])

    code = builder.load(job.field(builder, shared, job.ERROR_CODE))
    with builder.if_then(cgutils.is_not_null(builder, code), likely=False):
        error = builder.load(job.field(builder, shared, job.ERROR))
        failure = status._replace(
            code=code, excinfoptr=builder.bitcast(error, status.excinfoptr.type)
        )
        job.context.call_conv.return_status_propagate(builder, failure)


def _define_work(job: _Job, module: Any, body: Any) -> tuple[Any, Any]:
    """The function that each thread runs, and the status of its call of the body."""
    context = job.context
    context.add_linking_libs([body.library])
    work = ir.Function(module, _WORK, module.get_unique_name("work"))
    work.linkage = "internal"
    builder = ir.IRBuilder(work.append_basic_block())
    shared = builder.bitcast(work.args[0], job.type.as_pointer())
    team = job.team(builder, shared)
    arguments = cgutils.unpack_tuple(
        builder, builder.load(job.field(builder, shared, job.ARGUMENTS))
    )
    claims = context.make_array(job.team_type[2])(context, builder, team.claims)
    ranges = claims.nitems
    own = _own_range(builder, team)

    def boundary(index: Any) -> Any:
        tasks = builder.sub(team.last, team.first)
        return builder.add(team.first, builder.sdiv(builder.mul(tasks, index), ranges))

    mode = _flush_denormals(builder)
    with cgutils.for_range(builder, ranges) as loop:
        index = builder.srem(builder.add(own, loop.index), ranges)
        claim = builder.gep(claims.data, [index])
        taken = builder.atomic_rmw("xchg", claim, _INT64(1), "monotonic")
        with builder.if_then(cgutils.is_null(builder, taken)):
            bounds = [boundary(index), boundary(builder.add(index, _INT64(1)))]
            status, _ = context.call_internal_no_propagate(
                builder, body.fndesc, body.signature, [*bounds, *arguments]
            )
            with builder.if_then(status.is_error, likely=False):
                _note_error(job, builder, shared, status)
    _set_mode(builder, mode)
    builder.ret_void()
    return work, status


def _own_range(builder: Any, team: Any) -> Any:
    own = cgutils.alloca_once_value(builder, _INT64(0))
    with builder.if_then(cgutils.is_not_null(builder, team.thread_number)):
        thread_number = builder.inttoptr(team.thread_number, _THREAD_NUMBER.as_pointer())
        builder.store(builder.zext(builder.call(thread_number, []), _INT64), own)
    return builder.load(own)


def _note_error(job: _Job, builder: Any, shared: Any, status: Any) -> None:
    code = job.field(builder, shared, job.ERROR_CODE)
    exchange = builder.cmpxchg(code, _INT32(0), status.code, "monotonic")
    with builder.if_then(builder.extract_value(exchange, 1)):  # It is the first.
        error = builder.bitcast(status.excinfoptr, cgutils.voidptr_t)
        builder.store(error, job.field(builder, shared, job.ERROR))


def _flush_denormals(builder: Any) -> Any:
    """Have this thread treat denormals as zero, and return the mode that it had.

    Squares of collapsed groups underflow, and x86 takes a hundred cycles over each of them.
    """
    if not _X86:
        return None
    slot = cgutils.alloca_once(builder, _INT32)
    _call_on_mode(builder, "stmxcsr", slot)
    mode = builder.load(slot)
    _set_mode(builder, builder.or_(mode, _INT32(_FLUSH_TO_ZERO | _DENORMALS_ARE_ZERO)))
    return mode


def _set_mode(builder: Any, mode: Any) -> None:
    if _X86:
        _call_on_mode(builder, "ldmxcsr", cgutils.alloca_once_value(builder, mode))


def _call_on_mode(builder: Any, instruction: str, slot: Any) -> None:
    function = cgutils.get_or_insert_function(builder.module, _WORK, f"llvm.x86.sse.{instruction}")
    builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])
