"""Keeping caches out of pickles and copies."""

from dataclasses import dataclass, fields


@dataclass(frozen=True)
class WithCaches:
    """A base for frozen dataclasses that leaves cached properties out of pickles and copies."""

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
