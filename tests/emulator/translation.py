"""From PTX to a C function that runs one thread up to its next barrier or exchange."""

import re

from .ptx import Label, elements

_INFIX = {"add": "+", "sub": "-", "and": "&", "or": "|", "xor": "^"}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_COMPARISONS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
_SPECIAL = {
    "%tid.x": "(u64)thread->index",
    "%ctaid.x": "(u64)thread->program",
    "global_smem": "0ULL",
}
_UNKNOWN_MODIFIERS = {"cc", "sat", "rni", "rmi", "rpi", "NaN", "f16", "bf16", "f32x2", "local"}


class Translation:
    """Each method ``_name`` returns the C for the instruction of that name."""

    def __init__(self, kernel):
        self.kernel = kernel
        self.registers = {}
        self.pauses = 0
        lines = [self.statement(statement) for statement in kernel.body]
        cases = "".join(f"case {n}: goto resume_{n};" for n in range(1, self.pauses + 1))
        self.source = "\n".join(
            [
                '#include "arithmetic.h"',
                "void kernel(Thread *thread) {",
                "u64 *registers = thread->registers;",
                f"switch (thread->resume) {{ {cases} }}",
                *lines,
                "}",
            ]
        )

    def statement(self, op):
        if isinstance(op, Label):
            return f"{op.name.lstrip('$')}:;"
        method = self._infix if op.name in _INFIX else getattr(self, "_" + op.name, None)
        if method is None or _UNKNOWN_MODIFIERS & set(op.modifiers):
            raise NotImplementedError(f"The emulator does not know {op}")
        guard = "" if op.guard is None else f"if ({self.read(op.guard, 'pred')}) "
        return f"{guard}{{ {method(op)} }}"

    # ---- Operands

    def bits_of(self, operand):
        if operand in _SPECIAL:
            return _SPECIAL[operand]
        if re.fullmatch(r"0[fd][0-9A-F]+", operand):
            return f"0x{operand[2:]}ULL"
        if re.match(r"-?\d", operand):
            return f"((u64){operand.rstrip('U')}ULL)"
        if not re.fullmatch(r"%(r|rd|rs|p|f|fd)\d+|tmp", operand):
            raise NotImplementedError(f"The emulator does not know the operand {operand}")
        return f"registers[{self.registers.setdefault(operand, len(self.registers))}]"

    def read(self, operand, type):
        if operand.startswith("!"):
            return f"(!{self.read(operand[1:], type)})"
        bits = self.bits_of(operand)
        if type == "pred":
            return f"({bits} & 1)"
        return f"as_{type}({bits})" if type[0] == "f" else f"(({type.replace('b', 'u')}){bits})"

    def write(self, operand, type, value):
        if type == "pred":
            bits = f"({value}) & 1"
        else:
            bits = (
                f"from_{type}({value})"
                if type[0] == "f"
                else f"({type.replace('b', 'u')})({value})"
            )
        return f"{self.bits_of(operand)} = {bits};"

    def sources(self, op):
        return [self.read(operand, op.type) for operand in op.operands[1:]]

    def wrapping(self, op):
        """The sources, with integers as ``u64``, in which C lets them overflow."""
        return [x if op.floating else f"(u64){x}" for x in self.sources(op)]

    def result(self, op, value):
        return self.write(op.operands[0], op.type, value)

    # ---- Control, and the threads together

    def pause(self, reason):
        self.pauses += 1
        leave = f"thread->pause = {reason}; thread->resume = {self.pauses}; return;"
        return f"{leave} resume_{self.pauses}:;"

    def _ret(self, op):
        return "thread->pause = DONE; return;"

    def _bra(self, op):
        return f"goto {op.operands[0].lstrip('$')};"

    def _bar(self, op):
        return self.pause("WARP_BARRIER" if "warp" in op.modifiers else "BARRIER")

    _barrier = _bar

    def _shfl(self, op):
        value, lane, clamp, _ = self.sources(op)
        offer = f"thread->value = {value}; thread->lane = {lane}; thread->clamp = {clamp};"
        reason = "SHUFFLE_" + op.modifiers[1].upper()
        return offer + self.pause(reason) + self.result(op, "thread->result")

    def _redux(self, op):
        how = op.modifiers[1]
        reason = f"REDUCE_{how}_{op.type}" if how in ("min", "max") else f"REDUCE_{how}"
        offer = f"thread->value = {self.sources(op)[0]};"
        return offer + self.pause(reason.upper()) + self.result(op, "thread->result")

    # ---- Memory

    def accesses(self, op, address, values):
        """Each element of a vector, with the arguments that `load` and `store` take for it."""
        shared = any(modifier.startswith("shared") for modifier in op.modifiers)
        base, *offset = (part.strip() for part in address.strip("[]").split("+"))
        start = f"{self.bits_of(base)} + ({offset[0] if offset else 0})"
        size = op.bits // 8
        values = elements(values)
        calls = []
        for index, value in enumerate(values):
            alignment = size if index else size * len(values)
            arguments = (
                f"thread, {int(shared)}, start + {index * size}, {size}, {alignment}, {op.place}"
            )
            calls.append((value, arguments))
        return f"u64 start = {start};", calls

    def _ld(self, op):
        targets, address = op.operands
        if op.modifiers[0].startswith("param"):
            index = self.kernel.parameters.index(address.strip("[]"))
            return self.write(targets, _raw(op.type), f"thread->parameters[{index}]")
        start, calls = self.accesses(op, address, targets)
        return start + "".join(self.write(x, _raw(op.type), f"load({call})") for x, call in calls)

    def _st(self, op):
        start, calls = self.accesses(op, *op.operands)
        return start + "".join(f"store({call}, {self.bits_of(x)});" for x, call in calls)

    def _ldmatrix(self, op):
        """Eight lanes give the rows of each matrix, and four lanes share each row's 16 bytes."""
        if "trans" in op.modifiers:
            raise NotImplementedError(f"The emulator does not know {op}")
        targets, address = op.operands
        base, *offset = (part.strip() for part in address.strip("[]").split("+"))
        own = f"{self.bits_of(base)} + ({offset[0] if offset else 0})"
        # The addresses are exchanged first, since a target may be the base's register.
        code = f"{self.bits_of('tmp')} = {own};"
        for matrix, target in enumerate(elements(targets)):
            code += f"thread->value = {self.bits_of('tmp')}; thread->clamp = 31;"
            code += f"thread->lane = {8 * matrix} + thread->index % 32 / 4;"
            code += self.pause("SHUFFLE_IDX")
            word = f"load(thread, 1, thread->result + thread->index % 4 * 4, 4, 4, {op.place})"
            code += self.write(target, "b32", word)
        return code

    # ---- Moves

    def _mov(self, op):
        target, source = op.operands
        if target.startswith("{"):
            parts = elements(target)
            width = op.bits // len(parts)
            writes = (
                self.write(x, f"b{width}", f"whole >> {i * width}")
                for i, x in enumerate(parts)
                if x != "_"
            )
            return f"u64 whole = {self.bits_of(source)};" + "".join(writes)
        if source.startswith("{"):
            parts = elements(source)
            width = op.bits // len(parts)
            shifted = (
                f"(u64){self.read(x, f'b{width}')} << {i * width}" for i, x in enumerate(parts)
            )
            return self.result(op, " | ".join(shifted))
        return self.result(op, self.read(source, op.type))

    _cvta = _mov

    def _cvt(self, op):
        return self.write(op.operands[0], op.modifiers[-2], self.sources(op)[0])

    def _selp(self, op):
        target, a, b, condition = op.operands
        type = _raw(op.type)
        choice = f"{self.read(condition, 'pred')} ? {self.read(a, type)} : {self.read(b, type)}"
        return self.write(target, type, choice)

    def _prmt(self, op):
        if op.modifiers != ["b32"]:
            raise NotImplementedError(f"The emulator does not know {op}")
        return self.result(op, f"permute({', '.join(self.sources(op))})")

    # ---- Arithmetic

    def _infix(self, op):
        return self.result(op, _INFIX[op.name].join(self.wrapping(op)))

    def _mul(self, op):
        """And ``mad``, which adds a third source."""
        a, b, *_ = self.wrapping(op)
        type = f"{op.type[0]}{2 * op.bits}" if "wide" in op.modifiers else op.type
        product = f"{a} * {b}"
        if "hi" in op.modifiers:
            wide = "__int128" if op.type[0] == "s" else "unsigned __int128"
            a, b, *_ = self.sources(op)
            product = f"(({wide}){a} * {b} >> {op.bits})"
        addend = f" + {self.read(op.operands[3], type)}" if op.name == "mad" else ""
        return self.write(op.operands[0], type, product + addend)

    _mad = _mul

    def call(self, op, function):
        return self.result(
            op, f"{function}{'f' * (op.type == 'f32')}({', '.join(self.sources(op))})"
        )

    def _fma(self, op):
        return self.call(op, "fma")

    def _div(self, op):
        a, b = self.sources(op)
        rough = {"full", "approx"} & set(op.modifiers)
        return self.result(op, f"rough_quotient({a}, {b})" if rough else f"{a} / {b}")

    def _rem(self, op):
        return self.result(op, " % ".join(self.sources(op)))

    def _rcp(self, op):
        (x,) = self.sources(op)
        return self.result(op, f"roughly(1 / {x})" if "approx" in op.modifiers else f"1 / {x}")

    def _sqrt(self, op):
        if "approx" in op.modifiers:
            return self.result(op, f"rough_root({self.sources(op)[0]})")
        return self.call(op, "sqrt")

    def _rsqrt(self, op):
        return self.result(op, f"roughly(1 / rough_root({self.sources(op)[0]}))")

    def _ex2(self, op):
        return self.result(op, f"roughly(exp2f({self.sources(op)[0]}))")

    def _neg(self, op):
        return self.result(op, f"-{self.wrapping(op)[0]}")

    def _not(self, op):
        return self.result(op, f"~{self.sources(op)[0]}")

    def _abs(self, op):
        (x,) = self.sources(op)
        return self.call(op, "fabs") if op.floating else self.result(op, f"{x} < 0 ? -{x} : {x}")

    def _min(self, op):
        """And ``max``."""
        if op.floating:
            return self.call(op, "f" + op.name)
        a, b = self.sources(op)
        return self.result(op, f"{a} {'<' if op.name == 'min' else '>'} {b} ? {a} : {b}")

    _max = _min

    def _shl(self, op):
        count = self.read(op.operands[2], "u32")
        return self.result(op, f"{count} >= {op.bits} ? 0 : {self.wrapping(op)[0]} << {count}")

    def _shr(self, op):
        x = self.sources(op)[0]
        count = self.read(op.operands[2], "u32")
        beyond = f"{x} >> {op.bits - 1}" if op.type[0] == "s" else "0"
        return self.result(op, f"{count} >= {op.bits} ? {beyond} : {x} >> {count}")

    def _bfe(self, op):
        start, length = (self.read(operand, "u32") for operand in op.operands[2:])
        raised = f"({op.type[0]}64)({self.wrapping(op)[0]} << (64 - {start} - {length}))"
        return self.result(op, f"{raised} >> (64 - {length})")

    def _bfi(self, op):
        field, base, start, length = self.wrapping(op)
        mask = f"(((1ULL << {length}) - 1) << {start})"
        return self.result(op, f"({base} & ~{mask}) | ({field} << {start} & {mask})")

    def _setp(self, op):
        if len(op.operands) != 3 or "|" in op.operands[0]:
            raise NotImplementedError(f"The emulator does not know {op}")
        a, b = self.sources(op)
        test = op.modifiers[0]
        nan = f"({a} != {a} || {b} != {b})"
        if test in ("nan", "num"):
            holds = nan if test == "nan" else f"!{nan}"
        else:
            comparison = f"{a} {_COMPARISONS[test[:2]]} {b}"
            holds = f"{nan} || {comparison}" if test.endswith("u") else f"!{nan} && {comparison}"
        return self.write(op.operands[0], "pred", holds)


def _raw(type):
    """The type that moves the same bits."""
    return type.replace("f", "b")
