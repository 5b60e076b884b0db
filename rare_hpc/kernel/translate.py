"""Generated source as LLVM IR, without numba, whose type inference takes far longer than LLVM.

The source is a small subset of Python: assignments to names and to entries of arrays, `for` over
a `range`, `if` with a bare `return`, and calls of the functions in its header. Every value is a
double, a truth value or a whole number that indexes. A name is not carried around a loop: sums
are kept in a `scratch` array.

The IR is written as text, since llvmlite's builder takes as long as LLVM's passes.
"""

import ast
import math
import struct
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from rare_hpc.kernel.machine import processor
from rare_hpc.kernel.portable import ELEMENTARY

_REAL, _WHOLE, _TRUTH, _ARRAY = "double", "i64", "i1", "ptr"
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div"}
_LOGIC = {ast.BitAnd: "and", ast.BitOr: "or"}
_ORDER = {ast.GtE: "ge", ast.Gt: "gt", ast.LtE: "le", ast.Lt: "lt", ast.Eq: "eq"}
_INSTRUCTIONS = ("fabs", "floor", "fma", "sqrt")
_MOST_INLINED = 24  # outside a loop, more copies of these only make compiling slow
# Operations `and` and `or` in a function. LLVM can take minutes to simplify more, as in a fault
# tree whose gates share their inputs.
_MOST_OPTIMISED = 2000


class _Value(NamedTuple):
    kind: str
    name: str
    is_number: bool = False  # it is sure not to be NaN

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"


def _constant(value: float) -> _Value:
    if isinstance(value, float):
        return _Value(_REAL, f"0x{struct.pack('>d', value).hex()}", not math.isnan(value))
    return _Value(_TRUTH if isinstance(value, bool) else _WHOLE, str(int(value)))


class _Function:
    """The `text` of one function. It adds the functions that it calls to `declared`."""

    def __init__(self, tree: ast.FunctionDef, declared: dict[str, int]) -> None:
        self.declared, self.lines, self.block = declared, ["entry:"], "entry"
        self.elementary: list[int] = []  # the lines that call one
        *arrays, index = (arg.arg for arg in tree.args.args)
        self.names = {"inf": _constant(math.inf), "nan": _constant(math.nan)}
        self.names |= {name: _Value(_ARRAY, f"%a{k}") for k, name in enumerate(arrays)}
        self.names[index] = _Value(_WHOLE, "%index")
        self.loops, self.logic = False, 0
        self._run(tree.body)
        if len(self.elementary) > _MOST_INLINED and not self.loops:
            for line in self.elementary:
                self.lines[line] += " noinline"
        arguments = "".join(f"ptr noalias %a{k}, " for k in range(len(arrays)))
        head = f"define void @rare_hpc_{tree.name}({arguments}i64 %index)"
        if "+avx2" in (features := processor()[1]) and "listed" in arrays:
            # For pairs of agents, gather instructions are slower than the loads that they replace.
            head += f' "target-features"="{features},+prefer-no-gather"'
        if self.logic > _MOST_OPTIMISED and not self.loops:
            head += " noinline optnone"
        self.text = "\n".join([head + " {", *self.lines, "ret void", "}"])

    def _new(self, kind: str, instruction: str) -> _Value:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return _Value(kind, name)

    def _go(self, branch: str, block: str) -> None:
        """End this block with `branch`, and begin another."""
        self.lines += [branch, f"{block}:"]
        self.block = block

    def _run(self, body: list[ast.stmt]) -> None:
        for statement in body:
            match statement:
                case ast.Assign(targets=[ast.Name(id=name)], value=value):
                    self.names[name] = self._value(value)
                case ast.Assign(targets=[ast.Subscript() as entry], value=value):
                    self.lines.append(f"store {self._real(value)}, {self._address(entry)}")
                case ast.For(target=ast.Name(id=name), iter=ast.Call(args=[count])):
                    self._loop(name, self._value(count), statement.body)
                case ast.If(test=test, orelse=[]):
                    holds, then, after = self._value(test), *self._labels("then", "after")
                    self._go(f"br {holds}, label %{then}, label %{after}", then)
                    self._run(statement.body)
                    self._go(f"br label %{after}", after)
                case ast.Return(value=None):
                    self._go("ret void", *self._labels("unreached"))
                case ast.Expr(value=ast.Constant(value=str())):
                    pass
                case _:
                    raise NotImplementedError(ast.unparse(statement))

    def _labels(self, *words: str) -> list[str]:
        return [f"{word}{len(self.lines)}" for word in words]

    def _loop(self, name: str, count: _Value, body: list[ast.stmt]) -> None:
        self.loops, before = True, self.block
        head, inside, latch, after = self._labels("head", "inside", "latch", "after")
        self._go(f"br label %{head}", head)
        counter = self._new(_WHOLE, f"phi i64 [0, %{before}], [%{latch}.next, %{latch}]")
        self.names[name] = counter
        more = self._new(_TRUTH, f"icmp slt {counter}, {count.name}")
        self._go(f"br {more}, label %{inside}, label %{after}", inside)
        self._run(body)
        self._go(f"br label %{latch}", latch)
        self.lines.append(f"%{latch}.next = add nsw {counter}, 1")
        self._go(f"br label %{head}", after)

    def _address(self, entry: ast.Subscript) -> _Value:
        array, index = self._value(entry.value), self._value(entry.slice)
        return self._new(_ARRAY, f"getelementptr inbounds double, {array}, {index}")

    def _as_real(self, value: _Value) -> _Value:
        return self._new(_REAL, f"sitofp {value} to double") if value.kind == _WHOLE else value

    def _real(self, tree: ast.expr) -> _Value:
        return self._as_real(self._value(tree))

    def _value(self, tree: ast.expr) -> _Value:
        match tree:
            case ast.Name(id=name):
                return self.names[name]
            case ast.BinOp(op=op, left=left, right=right):
                x, y = self._value(left), self._value(right)
                if type(op) in _LOGIC:
                    self.logic += 1
                    return self._new(x.kind, f"{_LOGIC[type(op)]} {x}, {y.name}")
                if x.kind == y.kind == _WHOLE and not isinstance(op, ast.Div):
                    return self._new(_WHOLE, f"{_ARITHMETIC[type(op)]} nsw {x}, {y.name}")
                x, y = self._as_real(x), self._as_real(y)
                return self._new(_REAL, f"f{_ARITHMETIC[type(op)]} {x}, {y.name}")
            case ast.Constant(value=bool() | int() | float() as value):
                return _constant(value)
            case ast.Subscript(value=array):
                loaded = self._new(_REAL, f"load double, {self._address(tree)}")
                return loaded._replace(is_number=getattr(array, "id", None) == "c")
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                x = self._value(operand)
                return self._new(x.kind, f"xor {x}, -1")
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return self._new(_REAL, f"fneg {self._real(operand)}")
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                x, y, order = self._value(left), self._value(right), _ORDER[type(op)]
                if x.kind == y.kind == _WHOLE:
                    return self._new(_TRUTH, f"icmp {'s' * (order != 'eq')}{order} {x}, {y.name}")
                x, y = self._as_real(x), self._as_real(y)
                return self._new(_TRUTH, f"fcmp o{order} {x}, {y.name}")
            case ast.Call(func=ast.Name(id=name), args=args):
                return self._call(name, [self._value(arg) for arg in args])
        raise NotImplementedError(ast.unparse(tree))

    def _extreme(self, order: str, x: _Value, y: _Value) -> _Value:
        """NaN if either is. Against a constant, one comparison tells that too."""
        wins = self._new(_TRUTH, f"fcmp {'u' if y.is_number else 'o'}{order} {x}, {y.name}")
        if not (x.is_number or y.is_number):
            is_nan = self._new(_TRUTH, f"fcmp uno {x}, {x.name}")
            wins = self._new(_TRUTH, f"or {wins}, {is_nan.name}")
        return self._new(_REAL, f"select {wins}, {x}, {y}")

    def _call(self, name: str, args: list[_Value]) -> _Value:
        if name == "scratch":
            return self._new(_ARRAY, f"alloca [{args[0].name} x double], align 64")
        if name == "int":
            return self._new(_WHOLE, f"fptosi {args[0]} to i64")
        args = list(map(self._as_real, args))
        listed = ", ".join(map(str, args))
        if name == "where":
            return self._new(args[1].kind, f"select {listed}")
        if name == "lookup":
            index = self._new("i32", f"fptosi {args[1]} to i32")
            address = self._new(_ARRAY, f"getelementptr double, {args[0]}, {index}")
            return self._new(_REAL, f"load double, {address}")
        if name in ("minimum", "maximum"):
            return self._extreme("lt" if name == "minimum" else "gt", *args)
        if name in ELEMENTARY:
            self.elementary.append(len(self.lines))
        symbol = f"llvm.{name}.f64" if name in _INSTRUCTIONS else f"rare_hpc_{name}"
        self.declared[symbol] = len(args)
        return self._new(_REAL, f"call double @{symbol}({listed})")


def translated(source: str, elementary: bytes) -> Any:
    """The LLVM module of `source`. `elementary` is the bitcode of compiled/vmath.py."""
    declared: dict[str, int] = {}  # how many arguments each takes
    exported = [tree for tree in ast.parse(source).body if isinstance(tree, ast.FunctionDef)]
    parts = [_Function(tree, declared).text for tree in exported]
    parts += [f"declare double @{name}({', '.join([_REAL] * n)})" for name, n in declared.items()]
    module, library = llvm.parse_assembly("\n".join(parts)), llvm.parse_bitcode(elementary)
    module.triple, module.data_layout = library.triple, library.data_layout
    module.link_in(library)
    for function in module.functions:
        if not (
            function.is_declaration or any(function.name == f"rare_hpc_{x.name}" for x in exported)
        ):
            function.linkage = "internal"
            function.add_function_attribute("alwaysinline")  # a call stops vectorisation
    return module
