"""Keeping caches out of pickles and copies."""

from dataclasses import dataclass, fields


@dataclass(frozen=True)
class WithCaches:
    """A frozen dataclass with cached properties, which are no part of its state."""

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
