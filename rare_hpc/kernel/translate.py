"""Generated source as LLVM IR, without numba, whose type inference takes far longer than LLVM.

The source is a small subset of Python: assignments to names and to entries of arrays, `for` over
a `range`, `if` with a bare `return`, and calls of the functions in its header. Every value is a
double, a truth value or a whole number that indexes. A name is not carried around a loop: sums
are kept in a `scratch` array.
"""

import ast
import math
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

from rare_hpc.kernel.machine import processor
from rare_hpc.kernel.portable import ELEMENTARY

_REAL, _WHOLE, _TRUTH = ir.DoubleType(), ir.IntType(64), ir.IntType(1)
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div"}
_LOGIC = {ast.BitAnd: "and_", ast.BitOr: "or_"}
_ORDER = {ast.GtE: ">=", ast.Gt: ">", ast.LtE: "<=", ast.Lt: "<", ast.Eq: "=="}
_INSTRUCTIONS = ("fabs", "floor", "fma", "sqrt")
_MOST_INLINED = 24  # outside a loop, more copies of these only make compiling slow


class _Function:
    def __init__(self, module: ir.Module, tree: ast.FunctionDef) -> None:
        arrays = [_REAL.as_pointer()] * (len(tree.args.args) - 1)
        signature = ir.FunctionType(ir.VoidType(), [*arrays, _WHOLE])
        function = ir.Function(module, signature, f"rare_hpc_{tree.name}")
        if "+avx2" in (features := processor()[1]) and any(
            x.arg == "listed" for x in tree.args.args
        ):
            # For pairs of agents, gather instructions are slower than the loads that they replace.
            set.add(function.attributes, f'"target-features"="{features},+prefer-no-gather"')
        for pointer in function.args[:-1]:
            pointer.add_attribute("noalias")
        self.names: dict[str, Any] = {"inf": _REAL(math.inf), "nan": _REAL(math.nan)}
        self.names |= {arg.arg: value for arg, value in zip(tree.args.args, function.args)}
        calls = sum(isinstance(x, ast.Name) and x.id in ELEMENTARY for x in ast.walk(tree))
        loops = any(isinstance(x, ast.For) for x in ast.walk(tree))
        self.call_attributes = ("noinline",) if calls > _MOST_INLINED and not loops else ()
        self.builder = ir.IRBuilder(function.append_basic_block())
        self._run(tree.body)
        self.builder.ret_void()

    def _run(self, body: list[ast.stmt]) -> None:
        for statement in body:
            match statement:
                case ast.Assign(targets=[ast.Name(id=name)], value=value):
                    self.names[name] = self._value(value)
                case ast.Assign(targets=[ast.Subscript() as entry], value=value):
                    self.builder.store(self._real(value), self._address(entry))
                case ast.For(target=ast.Name(id=name), iter=ast.Call(args=[count])):
                    self._loop(name, self._value(count), statement.body)
                case ast.If(test=test, orelse=[]):
                    with self.builder.if_then(self._value(test)):
                        self._run(statement.body)
                case ast.Return(value=None):
                    self.builder.ret_void()
                case ast.Expr(value=ast.Constant(value=str())):
                    pass
                case _:
                    raise NotImplementedError(ast.unparse(statement))

    def _loop(self, name: str, count: Any, body: list[ast.stmt]) -> None:
        b = self.builder
        before, (head, inside, after) = b.block, (b.append_basic_block() for _ in range(3))
        b.branch(head)
        b.position_at_end(head)
        counter = self.names[name] = b.phi(_WHOLE)
        counter.add_incoming(_WHOLE(0), before)
        b.cbranch(b.icmp_signed("<", counter, count), inside, after)
        b.position_at_end(inside)
        self._run(body)
        counter.add_incoming(b.add(counter, _WHOLE(1), flags=["nsw"]), b.block)
        b.branch(head)
        b.position_at_end(after)

    def _address(self, entry: ast.Subscript) -> Any:
        return self.builder.gep(self._value(entry.value), [self._value(entry.slice)], inbounds=True)

    def _as_real(self, value: Any) -> Any:
        return self.builder.sitofp(value, _REAL) if value.type == _WHOLE else value

    def _real(self, tree: ast.expr) -> Any:
        return self._as_real(self._value(tree))

    def _value(self, tree: ast.expr) -> Any:
        b = self.builder
        match tree:
            case ast.Name(id=name):
                return self.names[name]
            case ast.Constant(value=bool() | int() | float() as value):
                return {bool: _TRUTH, int: _WHOLE, float: _REAL}[type(value)](value)
            case ast.Subscript():
                return b.load(self._address(tree))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return b.not_(self._value(operand))
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return b.fneg(self._real(operand))
            case ast.BinOp(op=op, left=left, right=right):
                x, y = self._value(left), self._value(right)
                if type(op) in _LOGIC:
                    return getattr(b, _LOGIC[type(op)])(x, y)
                if x.type == y.type == _WHOLE and not isinstance(op, ast.Div):
                    return getattr(b, _ARITHMETIC[type(op)])(x, y, flags=["nsw"])
                return getattr(b, f"f{_ARITHMETIC[type(op)]}")(self._as_real(x), self._as_real(y))
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                x, y = self._value(left), self._value(right)
                if x.type == y.type == _WHOLE:
                    return b.icmp_signed(_ORDER[type(op)], x, y)
                return b.fcmp_ordered(_ORDER[type(op)], self._as_real(x), self._as_real(y))
            case ast.Call(func=ast.Name(id=name), args=args):
                return self._call(name, [self._value(arg) for arg in args])
        raise NotImplementedError(ast.unparse(tree))

    def _call(self, name: str, args: list[Any]) -> Any:
        b, module = self.builder, self.builder.module
        if name == "scratch":
            array = b.alloca(ir.ArrayType(_REAL, args[0].constant))
            array.align = 64
            return b.gep(array, [_WHOLE(0), _WHOLE(0)])
        if name == "int":
            return b.fptosi(args[0], _WHOLE)
        args = list(map(self._as_real, args))
        if name == "where":
            return b.select(*args)
        if name == "lookup":
            return b.load(b.gep(args[0], [b.fptosi(args[1], ir.IntType(32))]))
        if name in ("minimum", "maximum"):
            x, y = args
            wins = b.fcmp_ordered("<" if name == "minimum" else ">", x, y)
            return b.select(b.or_(wins, b.fcmp_unordered("uno", x, x)), x, y)
        kind = ir.FunctionType(_REAL, [_REAL] * len(args))
        if name in _INSTRUCTIONS:
            return b.call(module.declare_intrinsic(f"llvm.{name}", [_REAL], kind), args)
        name = f"rare_hpc_{name}"
        function = module.globals.get(name) or ir.Function(module, kind, name)
        return b.call(function, args, attrs=self.call_attributes)


def translated(source: str, elementary: bytes) -> Any:
    """The LLVM module of `source`. `elementary` is the bitcode of compiled/vmath.py."""
    text = ir.Module()
    exported = [tree for tree in ast.parse(source).body if isinstance(tree, ast.FunctionDef)]
    for tree in exported:
        _Function(text, tree)
    module, library = llvm.parse_assembly(str(text)), llvm.parse_bitcode(elementary)
    module.triple, module.data_layout = library.triple, library.data_layout
    module.link_in(library)
    for function in module.functions:
        if not (
            function.is_declaration or any(function.name == f"rare_hpc_{x.name}" for x in exported)
        ):
            function.linkage = "internal"
            function.add_function_attribute("alwaysinline")  # a call stops vectorisation
    return module
