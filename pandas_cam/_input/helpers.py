"""Read aux=, which is one choice of helpers, or a dict with one for each target."""

from collections.abc import Collection, Mapping
from typing import Any

from pandas_cam._errors import CamError, listing
from pandas_cam._input.reader import Reader


def choices_for(aux: Any, targets: Collection[int], reader: Reader) -> list[Any]:
    """What ``aux`` gives to the columns in these positions."""
    if not isinstance(aux, Mapping):
        return [aux]
    return [choice for label, choice in aux.items() if reader.position(label) in targets]


def check_targets(aux: Any, targets: Collection[Any], reader: Reader) -> None:
    if not isinstance(aux, Mapping):
        return
    positions = set(map(reader.position, targets))
    if strangers := [label for label in aux if reader.position(label) not in positions]:
        raise CamError(
            f"aux gives helpers to {listing(strangers)}, but this call estimates "
            f"{listing(targets)}. Write it as {{column to estimate: its helpers}}."
        )


def wants_all(aux: Any) -> bool:
    """Whether some target is to have every usable column."""
    return any(choice is ... for choice in (aux.values() if isinstance(aux, Mapping) else [aux]))


def with_all_as(aux: Any, labels: Any) -> Any:
    if isinstance(aux, Mapping):
        return {target: with_all_as(choice, labels) for target, choice in aux.items()}
    return labels if aux is ... else aux
