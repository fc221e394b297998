"""A place in one partition."""

from msgspec import Struct


class Cursor(Struct, frozen=True):
    offset: int
    """The next Kafka offset, or the number of rows read from a file."""
    mark: str = ""
    """What the offset is an offset into: a topic's id, or a digest of a file's rows so far."""
    generation: int = 0
    """Goes up when offsets start over, as on a topic that was deleted and made again."""

    def is_past(self, other: "Cursor | None") -> bool:
        return other is None or (self.generation, self.offset) > (other.generation, other.offset)
