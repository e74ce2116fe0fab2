"""The parser, against Python's own reading of arithmetic and against arbitrary text."""

import ast
import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epiplan import InputError
from epiplan._scenario.expression import Call, Chain, Name, Number, Pick, Text, names, parse

SYMBOLS = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.MatMult: "@",
    ast.Pow: "^",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.And: "and",
    ast.Or: "or",
    ast.Not: "not",
    ast.USub: "-",
}
BINARY = ["+", "-", "*", "/", "@", "**", "<", "<=", ">", ">=", "==", "!=", "and", "or"]

texts = st.recursive(
    st.sampled_from(["x", "β", "E", "e5", "_n", "notice", "order"]) | st.floats(0, 1e300).map(repr),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(BINARY), inner).map(" ".join),
        st.tuples(inner, st.sampled_from(BINARY[:-2]), inner).map("".join),
        inner.map("({})".format),
        inner.map("-{}".format),
        inner.map("(not {})".format),
        st.lists(inner, min_size=1, max_size=3).map(lambda parts: f"f({', '.join(parts)})"),
    ),
    max_leaves=12,
)


def pythons(node):
    match node:
        case ast.Constant(value):
            return value
        case ast.Name(name):
            return name
        case ast.UnaryOp(op, operand):
            return SYMBOLS[type(op)], pythons(operand)
        case ast.BinOp(left, op, right):
            return SYMBOLS[type(op)], pythons(left), pythons(right)
        case ast.BoolOp(op, values):
            return SYMBOLS[type(op)], *map(pythons, values)
        case ast.Compare(left, ops, others):
            return tuple(SYMBOLS[type(op)] for op in ops), *map(pythons, [left, *others])
        case ast.Call(ast.Name(name), arguments):
            return name, *map(pythons, arguments)


def ours(node):
    match node:
        case Number(value) | Name(value):
            return value
        case Call(function, arguments):
            return function, *map(ours, arguments)
        case Chain(operands, ("and" | "or" as symbol, *_)):
            return symbol, *map(ours, operands)
        case Chain(operands, operators) if operators[0] not in "+-*/@":
            return operators, *map(ours, operands)
        case Chain(operands, operators):
            tree = ours(operands[0])
            for symbol, operand in zip(operators, operands[1:], strict=True):
                tree = symbol, tree, ours(operand)
            return tree


@settings(max_examples=300)
@given(texts)
def test_precedence_is_that_of_python(text):
    assert ours(parse(text)) == pythons(ast.parse(text, mode="eval").body)


@given(texts, st.sampled_from(["  ", "\t", "\n", "\u00a0"]))
def test_spelling_does_not_matter(text, space):
    assert parse(space + text.replace("**", "^").replace(" ", space) + space) == parse(text)


@settings(max_examples=300)
@given(st.text() | st.lists(st.sampled_from([*BINARY, *"()[],.'\" x1e_", "not", "2020-01-01"])).map("".join))
def test_any_text_is_a_tree_or_bad_input(text):
    with contextlib.suppress(InputError):
        assert isinstance(parse(text), Number | Name | Text | Call | Chain | Pick)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("x[0-4]", ("0-4",)),
        ("x[ 65+ , New York]", ("65+", "New York")),
        ("x[a][b]", ("a", "b")),
        ("x['a, b']", ("a, b",)),
        ('x["[0,5)", "(5,9]"]', ("[0,5)", "(5,9]")),
        ("x[Valle d'Aosta]", ("Valle d'Aosta",)),
    ],
)
def test_labels(text, labels):
    assert parse(f"{text} + {text}").operands == (Pick(Name("x"), labels),) * 2


def test_groups_and_labels_are_not_names():
    assert names(parse("sum(a * b[old], age) + day('2020-01-01')")) == ["a", "b"]


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("", "ends too soon"),
        ("2 x", "'x' is unexpected at character 3"),
        ("(a + b", "closing bracket"),
        ("a % b", "mod"),
        ("a = b", "=="),
        ("1e999", "below 1e308"),
        ("x[]", "a label"),
        ("x.__class__", "'.' is unexpected"),
        ("a if b else c", "where"),
        pytest.param("(" * 5000 + "1" + ")" * 5000, "nested more than 60", id="brackets"),
        pytest.param("-" * 5000 + "1", "nested more than 60", id="signs"),
        pytest.param("2^" * 5000 + "1", "nested more than 60", id="powers"),
        pytest.param("1+" * 30_000 + "1", "longer than 50,000", id="length"),
    ],
)
def test_mistakes(text, told):
    with pytest.raises(InputError, match=told):
        parse(text)
