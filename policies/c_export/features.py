"""Features in C. The counting is translated from the Python, so that the two cannot drift apart.

It takes whole numbers, truth values, branches, `while` loops and calls. The records `own` and `user` become one struct,
and the fields of rules become constants.
"""

import ast
import inspect
import textwrap
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from aloha_env.dynamics.chances import rest_of_a_slot
from aloha_env.dynamics.state import Listener
from aloha_env.features.counts import COUNTS, NOISE_LEVELS, Experience, recent_outcome, take_in
from aloha_env.features.selection import FeatureSet
from aloha_env.policies.c_export.programs import Member, compact, in_a_comment
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, record_type

_RECORDS = ("Listener", "Experience")
_RULES = ("Access", "CountRules")
_CASTS = ("int", "signed", "unsigned")
_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.USub: "-", ast.Mult: "*", ast.FloorDiv: "/", ast.Mod: "%"}
_LOGIC: dict[type, str] = {ast.BitAnd: "&", ast.BitOr: "|", ast.And: "&&", ast.Or: "||", ast.Not: "!"}
_ORDER: dict[type, str] = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_SIGNS = _LOGIC | _ORDER | _ARITHMETIC


@cache
def _syntax(function: Callable[..., Any]) -> Any:
    """Of a function, or of a lambda that is the first on its line."""
    nodes = ast.walk(ast.parse(inspect.getsource(inspect.getmodule(function) or function)))
    if function.__name__ == "<lambda>":
        return next(n for n in nodes if isinstance(n, ast.Lambda) and n.lineno == function.__code__.co_firstlineno)
    return next(n for n in nodes if isinstance(n, ast.FunctionDef) and n.name == function.__name__)


def _kind(argument: ast.arg) -> str:
    return ast.unparse(argument.annotation) if argument.annotation else ""


class Translation:
    """Gathers the `functions`, each after those that it calls, and the `constants` that they read."""

    def __init__(self, record: np.dtype[Any], rules: Mapping[str, Any]) -> None:
        self.functions: dict[str, str] = {}
        self.constants: dict[str, int] = {}
        self._rules = rules
        self._long = {name for name in record.names or () if record[name] == np.int64}
        self._scope: Mapping[str, Any] = {}

    def value_of(self, function: Callable[..., Any]) -> str:
        """The expression of a lambda."""
        self._scope = function.__globals__
        return self._text(_syntax(function).body)

    def define(self, function: Callable[..., Any]) -> None:
        if function.__name__ in self.functions:
            return
        node = _syntax(function)
        outer, self._scope = self._scope, function.__globals__
        numbers = [each for each in node.args.args if _kind(each) not in (*_RECORDS, *_RULES)]
        self._long |= {each.arg for each in numbers if _kind(each) == "Long"}
        parameters = ["aloha_user *user"] * any(_kind(each) in _RECORDS for each in node.args.args)
        parameters += [f"{self._type(each.arg)} {each.arg}" for each in numbers]
        result = {"None": "void", "Long": "long long"}.get(ast.unparse(node.returns), "int")
        self._long |= {node.name} if result == "long long" else set()
        about = ast.get_docstring(node)
        body = self._block(node.body[bool(about) :])
        assigned = [n.id for n in ast.walk(node) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]
        variables = "".join(f"    {self._type(name)} {name};\n" for name in dict.fromkeys(assigned))
        comment = f"/* {in_a_comment(about.splitlines()[0].replace('`', ''))} */\n" if about else ""
        heading = f"static {result} {node.name}({', '.join(parameters)})"
        self.functions[node.name] = f"{comment}{heading} {{\n{variables}{body}}}"
        self._scope = outer

    def _type(self, name: str) -> str:
        return "long long" if name in self._long else "int"

    def _block(self, statements: list[ast.stmt]) -> str:
        return textwrap.indent("".join(self._statement(each) + "\n" for each in statements), "    ")

    def _statement(self, node: ast.stmt) -> str:
        match node:
            case ast.Assign(targets, value):
                text = self._text(value)
                if any(getattr(each, "id", getattr(each, "attr", "")) in self._long for each in ast.walk(value)):
                    self._long |= {each.id for each in targets if isinstance(each, ast.Name)}
                return " = ".join([*map(self._text, targets), text]) + ";"
            case ast.AugAssign(target, operator, value):
                return f"{self._text(target)} {_SIGNS[type(operator)]}= {self._text(value)};"
            case ast.If(test, body, others):
                otherwise = f" else {{\n{self._block(others)}}}" if others else ""
                return f"if ({self._text(test)}) {{\n{self._block(body)}}}{otherwise}"
            case ast.While(test, body):
                return f"while ({self._text(test)}) {{\n{self._block(body)}}}"
            case ast.Return(ast.expr() as value):
                return f"return {self._text(value)};"
            case ast.Expr(value):
                return f"{self._text(value)};"
        raise NotImplementedError(f"There is no C for {ast.unparse(node)}.")

    def _text(self, node: ast.expr) -> str:
        match node:
            case ast.Constant(int(number)):
                return str(int(number))
            case ast.Name(name):
                return self._constant(name, self._scope[name]) if name.isupper() else name
            case ast.Attribute(ast.Name("own" | "user"), name):
                return f"user->{name}"
            case ast.Attribute(_, name):
                return self._constant(name.upper(), self._rules[name])
            case ast.Subscript(array, index):
                return f"{self._text(array)}[{self._text(index)}]"
            case ast.UnaryOp(sign, operand):
                return _SIGNS[type(sign)] + self._operand(operand)
            case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
                return f"{self._operand(left)} {_SIGNS[type(operator)]} {self._operand(right)}"
            case ast.BoolOp(connective, values):
                return f" {_SIGNS[type(connective)]} ".join(map(self._operand, values))
            case ast.IfExp(test, body, otherwise):
                return f"{self._operand(test)} ? {self._operand(body)} : {self._operand(otherwise)}"
            case ast.Call(ast.Name(name), arguments):
                return self._call(name, arguments)
        raise NotImplementedError(f"There is no C for {ast.unparse(node)}.")

    def _operand(self, node: ast.expr) -> str:
        is_compound = isinstance(node, ast.BinOp | ast.Compare | ast.BoolOp | ast.IfExp | ast.UnaryOp)
        return f"({self._text(node)})" if is_compound else self._text(node)

    def _constant(self, name: str, value: int) -> str:
        self.constants[name] = int(value)
        return name

    def _call(self, name: str, arguments: list[ast.expr]) -> str:
        if name in _CASTS:
            return self._operand(arguments[0])
        if name in ("min", "max"):
            return f"{name.upper()}({', '.join(map(self._text, arguments))})"
        self.define(self._scope[name])
        kinds = [*map(_kind, _syntax(self._scope[name]).args.args)]
        numbers = [each for each, kind in zip(arguments, kinds, strict=True) if kind not in (*_RECORDS, *_RULES)]
        return f"{name}({', '.join(['user'] * any(kind in _RECORDS for kind in kinds) + [*map(self._text, numbers)])})"


class _State(Listener, Experience):
    """The struct aloha_user."""


_RECORD = record_type(_State)
STATE = [Member(name, _RECORD[name].base.type, *_RECORD[name].shape) for name in _RECORD.names or ()]


class FeatureCode(NamedTuple):
    arrays: dict[str, Array]
    values: dict[str, Any]


def feature_code(features: FeatureSet, scenario: Scenario, user: int, given: Mapping[str, str]) -> FeatureCode:
    """A feature that is 1 on a stretch of its count is a comparison, and any other a look-up, unless it is `given`."""
    rules = features.count_rules(scenario)
    translation = Translation(_RECORD, rules._asdict() | rules.access._asdict())
    translation.define(take_in)
    counts = {}
    arrays = {}
    expressions = {name: given.get(name) for name in features.names}
    for place, tables in enumerate(features.tables(scenario)):
        for name in (name for name in tables if name in expressions and name not in given):
            table = tables[name]
            ones = np.flatnonzero(table)
            count = f"count_{place}"
            if not np.isin(table, (0, 1)).all() or (np.diff(ones) > 1).any():
                arrays[f"feature_{name}"] = compact(table.astype(float))
                expressions[name] = f"feature_{name}[{count}]"
            elif len(ones) in (0, len(table)):
                expressions[name] = "1" if len(ones) else "0"
                continue
            else:
                low, high = ones[[0, -1]]
                expressions[name] = f"{count} == {low}" if low == high else f"{count} >= {low} && {count} <= {high}"
            counts[count] = _value_of(place, translation)
    kinds_before = scenario.kinds[: scenario.kind_of_user[user]]
    constants = translation.constants | {
        "NOISE_LEVELS": NOISE_LEVELS,
        "FEATURES": len(features.names),
        "FIRST_STATE": sum(kind.channel.num_states for kind in kinds_before),
        "KNOWS_ITS_INDEX": scenario.is_known,
        "REST_OF_A_SLOT": rest_of_a_slot(scenario.users[user]),
    }
    functions = list(translation.functions.values())
    values = {"constants": constants, "functions": functions, "counts": counts, "expressions": expressions}
    return FeatureCode(arrays, values)


def _value_of(place: int, translation: Translation) -> str:
    if place < len(COUNTS):
        return translation.value_of(COUNTS[place].value)
    translation.define(recent_outcome)
    return f"recent_outcome(user, {place - len(COUNTS)})"
