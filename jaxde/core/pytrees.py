"""Frozen dataclasses that are pytrees, and walking through pytrees in the order written."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that is part of the compiled program: a new value compiles again."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Struct:
    """Base class that turns its subclasses into frozen dataclasses and pytrees.

    Unflattening skips ``__post_init__``, so checks there never see JAX's placeholders.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr="__repr__" not in vars(cls))(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if cls._is_static(field)]
        traced = [field.name for field in fields if field.name not in fixed]

        keys = [jax.tree_util.GetAttrKey(name) for name in traced]

        def flatten(self: Struct) -> tuple[list[Any], tuple[Any, ...]]:
            own = vars(self)
            return [own[name] for name in traced], tuple([own[name] for name in fixed])

        def with_keys(self: Struct) -> tuple[list[Any], tuple[Any, ...]]:
            leaves, constants = flatten(self)
            return list(zip(keys, leaves, strict=True)), constants

        def unflatten(constants: tuple[Any, ...], leaves: Any) -> Struct:
            self = object.__new__(cls)
            vars(self).update(zip(fixed + traced, (*constants, *leaves), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)

    @staticmethod
    def _is_static(field: dataclasses.Field[Any]) -> bool:
        return bool(field.metadata.get("static"))

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return type(self)(**{f.name: vars(self)[f.name] for f in fields if f.init} | changes)


def map_in_order(fun: Callable[..., Any], tree: object) -> Any:
    """``jax.tree.map``, except that a dict keeps its order, on which users' code may rely."""

    def visit(node: object) -> Any:
        if type(node) is dict:
            return {key: map_in_order(fun, value) for key, value in node.items()}
        return fun(node)

    return jax.tree.map(visit, tree, is_leaf=lambda node: type(node) is dict)


def leaves_in_order(tree: object) -> list[Any]:
    """The leaves, as ``map_in_order`` meets them."""
    found = []
    for node in jax.tree.leaves(tree, is_leaf=lambda node: type(node) is dict):
        found += leaves_in_order(list(node.values())) if type(node) is dict else [node]
    return found


def row_of(tree: object, index: int, count: int) -> Any:
    """One row of each array that has ``count`` rows. Any other leaf stays as it is."""
    return jax.tree.map(lambda a: a[index] if getattr(a, "shape", ())[:1] == (count,) else a, tree)


class Unkeyed(Generic[T]):
    """A value that takes no part in the key of compiled code."""

    def __init__(self, value: T) -> None:
        self.value = value

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Unkeyed)
