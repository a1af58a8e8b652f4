"""The labels of pandas objects. This module loads neither pandas nor JAX."""

from collections.abc import Hashable
from typing import Any


def is_frame(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("columns", "index", "iloc"))


def frame_labels(frame: Any) -> tuple[list[Hashable] | None, list[Hashable] | None]:
    """A DataFrame's row and column labels. A mere count, beside real labels, is none."""
    rows, columns = frame.index.tolist(), frame.columns.tolist()
    if set(rows) == set(columns):
        return rows, columns
    if _is_count(rows):
        return None, columns
    if _is_count(columns):
        return rows, None
    # read_csv makes numbers of the row labels, and text of the column labels.
    spelled = {str(label): label for label in columns}
    return [spelled.get(str(label), label) for label in rows], columns


def _is_count(labels: list[Hashable]) -> bool:
    return labels == list(range(len(labels)))


def in_order_of(matrix: Any, strict: bool = False, /, **arguments: Any) -> list[Any]:
    """The arguments, with each DataFrame or Series in the order of the `matrix`'s labels.

    Where either has no labels, entries go by position. So they do where the labels differ, unless
    `strict` is true, or a label that both have would then be out of its place.
    """
    if not is_frame(matrix):
        return list(arguments.values())
    rows, columns = frame_labels(matrix)
    wanted = columns or rows or []

    def ordered(name: str, value: Any) -> Any:
        if is_frame(value):
            rows, columns = frame_labels(value)
            axes = [rows or columns or [], columns or rows or []]
        elif hasattr(value, "iloc"):
            axes = [value.index.tolist()]
        else:
            return value
        orders = [_order(name, labels, wanted, strict) for labels in axes]
        return value.iloc[tuple(orders) if is_frame(value) else orders[0]]

    return [ordered(name, value) for name, value in arguments.items()]


def _order(name: str, given: list[Hashable], wanted: list[Hashable], strict: bool) -> Any:
    """The places among the `given` labels of the `wanted` ones, or a slice of them all."""
    places, texts = {str(label): k for k, label in enumerate(given)}, list(map(str, wanted))
    if texts == list(map(str, given)) or len(given) != len(wanted):
        return slice(None)  # a wrong shape is refused later
    if places.keys() == set(texts) and len(places) == len(texts):
        return [places[text] for text in texts]
    is_displaced = any(places.get(text, k) != k for k, text in enumerate(texts))
    if (strict or is_displaced) and not (_is_count(given) or _is_count(wanted)):
        missing = next((label for label in wanted if str(label) not in places), None)
        fault = "repeats a label" if missing is None else f"lacks the matrix's label {missing!r}"
        raise ValueError(f"{name} {fault}; to match by position, give {name}.to_numpy()")
    return slice(None)
