"""Typed results, through their flat names and back."""

from dataclasses import dataclass
from typing import Annotated

from hypothesis import given
from hypothesis import strategies as st

from reprolab.study.results import At, MadeFrom, Result, Within


@dataclass(frozen=True)
class Leaf(Result):
    value: Annotated[float, Within(2, 3, "scale")]
    scale: float
    count: int | None = None


@dataclass(frozen=True)
class Tree(Result):
    leaves: Annotated[dict[str, Leaf], At("leaf/{}/"), MadeFrom("leaves")]
    seconds: Annotated[dict[str, float], At("cost_{}_s")]
    last: Annotated[Leaf, At("*_last")] | None = None


numbers = st.floats(allow_nan=False)
names = st.text("ab1/_ .s", min_size=1, max_size=6)
leaves = st.builds(Leaf, numbers, numbers, st.none() | st.integers(0, 10**9))


@given(
    st.builds(
        Tree, st.dictionaries(names, leaves), st.dictionaries(names, numbers), st.none() | leaves
    )
)
def test_a_result_comes_back_whatever_its_keys(tree):
    assert Tree.from_metrics(tree.metrics() | {"another/question": 1.0}) == tree


def test_names_parts_and_tolerances():
    tree = Tree({"k/0": Leaf(1, -10)}, {}, Leaf(2, 1))
    found = {number.name: number for number in tree.numbers("whole")}
    assert list(found) == ["leaf/k/0/value", "leaf/k/0/scale", "value_last", "scale_last"]
    first = found["leaf/k/0/value"]
    assert (first.part, first.factor, first.distance) == ("leaves", 2, 30)
    assert found["value_last"].part == "whole" and Leaf.from_metrics({"value": 1}) is None
