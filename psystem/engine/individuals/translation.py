"""Hands LLVM a function in a small part of Python, as the body of a Numba intrinsic.

Numba's own analysis of bytecode takes some 10 ms a line, which is a minute for a large model. The code for individuals
has only numbers, pointers and tuples of those, so one walk through its syntax tree is enough. It is still Python, and
the tests run it as that too.

A variable has one type: the widest that it is given, of a truth value, an integer, one without sign, and a double. A
call to a plain function is translated in the same way, and any other is left to Numba.
"""

from __future__ import annotations

import ast
import builtins
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from types import FunctionType
from typing import Any

from llvmlite import ir

from psystem.engine.individuals.arithmetic import BOOL, WORD, Arithmetic, Nothing, Scalar, Value, widest
from psystem.engine.individuals.machine import intrinsic

Type = Any  # one of Numba's, or a tuple of such


def translated(function: Callable[..., int], text: str | None = None) -> Callable[[tuple[int, ...]], int]:
    """An intrinsic that takes the function's arguments, which are integers, as one tuple."""

    def typed(_: Any, words: Any) -> Any:
        def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
            given = [Scalar(WORD, builder.extract_value(values[0], k)) for k in range(len(words))]
            module = _Module(context, builder.module, {function: ast.parse(text).body[0]} if text else {})
            result = module.call(builder, function, given)
            assert isinstance(result, Scalar)
            return context.cast(builder, result.code, result.type, WORD)

        return WORD(words), build

    return intrinsic(typed)


@cache
def _tree(function: Callable[..., Any]) -> Any:
    return ast.parse(inspect.getsource(function)).body[0]


def _type_of(value: Value) -> Type:
    return value.type if isinstance(value, Scalar) else tuple(map(_type_of, value))


def _leaves(item: Any) -> list[Any]:
    return [leaf for each in item for leaf in _leaves(each)] if isinstance(item, tuple) else [item]


def _shaped(shape: Type, make: Callable[[Any], Any]) -> Any:
    return tuple(_shaped(each, make) for each in shape) if isinstance(shape, tuple) else make(shape)


@dataclass
class _Module:
    """Each function is translated once for the types of its arguments: without code until its own types hold."""

    context: Any
    module: Any
    trees: Mapping[Callable[..., Any], Any]
    variables: dict[object, dict[object, Type]] = field(default_factory=dict)
    functions: dict[object, Any] = field(default_factory=dict)

    def call(self, builder: Any, function: Any, given: Sequence[Value]) -> Value:
        kinds, tree = tuple(map(_type_of, given)), self.trees.get(function) or _tree(function)
        if (key := (function, kinds)) not in self.variables:
            variables: dict[object, Type] = {}
            while _Body(self, Nothing(), function.__globals__, variables).translate(tree, kinds, Nothing()):
                pass
            self.variables[key] = variables
        result = self.variables[key].get(_RESULT, ())
        if isinstance(builder, Nothing):
            return _shaped(result, lambda kind: Scalar(kind, None))  # type: ignore[no-any-return]
        if key not in self.functions:
            returned, taken = ([*map(self.context.get_value_type, _leaves(each))] for each in (result, kinds))
            signature = ir.FunctionType(ir.LiteralStructType(returned), taken)
            made = self.functions[key] = ir.Function(self.module, signature, self.module.get_unique_name(tree.name))
            made.linkage = "internal"
            body = _Body(self, ir.IRBuilder(made.append_basic_block()), function.__globals__, self.variables[key])
            body.translate(tree, kinds, made)
        results = builder.call(self.functions[key], [each.code for each in _leaves(tuple(given))])
        numbers = iter(range(len(_leaves(result))))
        return _shaped(result, lambda kind: Scalar(kind, builder.extract_value(results, next(numbers))))  # type: ignore[no-any-return]


def _hints(module: Any, *, is_wide: bool) -> Any:
    """Most loops are short, and one that is unrolled for an unknown count has more branches to mispredict.

    A `wide_range` has long chains of arithmetic, which overlap only if many are in one round.
    """
    hints = [module.add_metadata(["llvm.loop.interleave.count", ir.IntType(32)(4)])] if is_wide else []
    hints.append(module.add_metadata(["llvm.loop.unroll.runtime.disable"]))
    loop = ir.MDValue(module, hints, name=str(len(module.metadata)))
    loop.operands = loop, *hints
    return loop


_RESULT = "return"


class _Body:
    def __init__(self, module: _Module, builder: Any, names: Mapping[str, Any], variables: dict[object, Type]) -> None:
        self._module, self._builder, self._names, self._types = module, builder, names, variables
        self._math = Arithmetic(module.context, builder)
        self._cells: dict[object, Any] = {}
        self._loops: list[tuple[Any, Any]] = []  # where `continue` and `break` lead
        self._has_widened = False

    def translate(self, tree: Any, kinds: tuple[Type, ...], function: Any) -> bool:
        """Returns whether a variable got a wider type than some of the code has assumed."""
        builder, is_real = self._builder, not isinstance(function, Nothing)
        for name, kind in self._types.items() if is_real else ():
            self._cells[name] = _shaped(kind, lambda each: builder.alloca(self._math.context.get_value_type(each)))
        codes = iter(function.args if is_real else [None] * len(_leaves(kinds)))
        for argument, kind in zip(tree.args.args, kinds, strict=True):
            self._store(argument.arg, _shaped(kind, lambda each: Scalar(each, next(codes))))
        self._end = builder.append_basic_block()
        self._run(tree.body)
        self._go(self._end, self._end)
        if is_real:
            results = function.return_value.type(ir.Undefined)
            for number, each in enumerate(_leaves(self._load(_RESULT)) if _RESULT in self._types else ()):
                results = builder.insert_value(results, each.code, number)
            builder.ret(results)
        return self._has_widened

    def _store(self, name: object, value: Value) -> None:
        old = self._types.get(name)
        kind = self._types[name] = _type_of(value) if old is None else widest(old, _type_of(value))
        self._has_widened |= old not in (None, kind)
        if self._cells:
            for cell, wanted, each in zip(_leaves(self._cells[name]), _leaves(kind), _leaves(value), strict=True):
                self._builder.store(self._math.cast(each, wanted).code, cell)

    def _load(self, name: object) -> Value:
        cells = iter(_leaves(self._cells[name]) if self._cells else ())
        return _shaped(self._types[name], lambda kind: Scalar(kind, self._builder.load(next(cells, None))))  # type: ignore[no-any-return]

    def _go(self, target: Any, then: Any = None) -> None:
        """Code after a jump is in a block that nothing leads to, unless it is to go on in `then`."""
        self._builder.branch(target)
        self._builder.position_at_end(then or self._builder.append_basic_block())

    def _fork(self, test: Value) -> Any:
        """Goes on where the test holds, and returns the block for where it does not."""
        holds, fails = self._builder.append_basic_block(), self._builder.append_basic_block()
        self._builder.cbranch(self._math.cast(test, BOOL).code, holds, fails)
        self._builder.position_at_end(holds)
        return fails

    def _run(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self._statement(statement)

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Assign():
                value = self._value(node.value)
                for target in node.targets:
                    self._assign(target, value)
            case ast.AnnAssign(value=ast.expr() as given):
                self._assign(node.target, self._value(given))
            case ast.AugAssign():
                self._assign(node.target, self._math.binary(node.op, self._value(node.target), self._value(node.value)))
            case ast.If():
                otherwise, after = self._fork(self._value(node.test)), self._builder.append_basic_block()
                self._run(node.body)
                self._go(after, otherwise)
                self._run(node.orelse)
                self._go(after, after)
            case ast.While():
                self._loop(lambda: self._value(node.test), lambda: None, node.body)
            case ast.For(iter=ast.Call(func=ast.Name(id="range" | "wide_range"), args=limits)):
                self._count(node, [self._math.cast(self._value(each), WORD) for each in limits])
            case ast.Continue() | ast.Break():
                self._go(self._loops[-1][isinstance(node, ast.Break)])
            case ast.Return():
                if node.value:
                    self._store(_RESULT, self._value(node.value))
                self._go(self._end)
            case ast.Expr(value=ast.Call() as call):
                self._value(call)
            case ast.Pass() | ast.Expr(value=ast.Constant()):
                pass
            case _:
                raise NotImplementedError(ast.unparse(node))

    def _loop(
        self, test: Callable[[], Value], begin: Callable[[], None], body: list[ast.stmt], *, is_wide: bool = False
    ) -> None:
        head, latch = self._builder.append_basic_block(), self._builder.append_basic_block()
        self._go(head, head)
        self._loops.append((latch, after := self._fork(test())))
        begin()
        self._run(body)
        self._go(latch, latch)
        if jump := self._builder.branch(head):
            jump.set_metadata("llvm.loop", _hints(self._module.module, is_wide=is_wide))
        self._builder.position_at_end(after)
        self._loops.pop()

    def _count(self, node: ast.For, limits: list[Scalar]) -> None:
        """A step counts down only if it is written with a minus."""
        math = self._math
        first, end, step = (*[math.constant(0)] * (len(limits) == 1), *limits, math.constant(1))[:3]
        is_falling = len(limits) == 3 and isinstance(node.iter.args[2], ast.UnaryOp)  # type: ignore[attr-defined]

        def begin() -> None:
            self._assign(node.target, number := self._load(node))
            self._store(node, math.binary(ast.Add(), number, step))

        self._store(node, first)
        sign, is_wide = ast.Gt() if is_falling else ast.Lt(), ast.unparse(node.iter).startswith("wide_range")
        self._loop(lambda: math.compare(sign, self._load(node), end), begin, node.body, is_wide=is_wide)

    def _assign(self, target: ast.expr, value: Value) -> None:
        if isinstance(target, ast.Name):
            self._store(target.id, value)
        elif isinstance(target, ast.Tuple):
            assert isinstance(value, tuple)
            for each, part in zip(target.elts, value, strict=True):
                self._assign(each, part)
        else:
            assert isinstance(target, ast.Subscript)
            self._math.write(self._value(target.value), self._value(target.slice), value)

    def _global(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Attribute):
            return getattr(self._global(node.value), node.attr)
        assert isinstance(node, ast.Name)
        return self._names[node.id] if node.id in self._names else getattr(builtins, node.id)

    def _value(self, node: ast.expr) -> Value:
        math = self._math
        match node:
            case ast.Name() if node.id in self._types:
                return self._load(node.id)
            case ast.Name() | ast.Attribute():
                return math.constant(self._global(node))
            case ast.Constant():
                return math.constant(node.value)
            case ast.Tuple():
                return tuple(map(self._value, node.elts))
            case ast.BinOp():
                return math.binary(node.op, self._value(node.left), self._value(node.right))
            case ast.UnaryOp():
                return math.unary(node.op, self._value(node.operand))
            case ast.Subscript():
                whole = self._value(node.value)
                return (
                    whole[ast.literal_eval(node.slice)]
                    if isinstance(whole, tuple)
                    else math.read(whole, self._value(node.slice))
                )
            case ast.Call():
                function, given = self._global(node.func), [*map(self._value, node.args)]
                is_plain = isinstance(function, FunctionType)
                return self._module.call(self._builder, function, given) if is_plain else math.call(function, given)
            case ast.Compare(ops=[operator], comparators=[right]):
                return math.compare(operator, self._value(node.left), self._value(right))
        return self._branching(node)

    def _branching(self, node: ast.expr) -> Value:
        """Its value goes through a variable of its own."""
        after = self._builder.append_basic_block()

        def go_on_if(value: Value, *, is_wanted: bool = True) -> None:
            self._store(node, value)
            fails = self._fork(self._math.unary(ast.Not(), value) if is_wanted else value)
            self._go(after, fails)

        match node:
            case ast.IfExp():
                otherwise = self._fork(self._value(node.test))
                self._store(node, self._value(node.body))
                self._go(after, otherwise)
                self._store(node, self._value(node.orelse))
            case ast.BoolOp():
                for operand in node.values[:-1]:
                    go_on_if(self._value(operand), is_wanted=isinstance(node.op, ast.And))
                self._store(node, self._value(node.values[-1]))
            case ast.Compare():
                left = self._value(node.left)
                for operator, right in zip(node.ops, node.comparators, strict=True):
                    go_on_if(self._math.compare(operator, left, left := self._value(right)))
            case _:
                raise NotImplementedError(ast.unparse(node))
        self._go(after, after)
        return self._load(node)
