"""From what a user names as SOURCE to a source."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal

from online_sqn.errors import OptionError
from online_sqn.features.columns.schema import Schema
from online_sqn.formats.options import ReadOptions
from online_sqn.sources.base import Source
from online_sqn.sources.omitted_rows import names_times, parse_omissions
from online_sqn.sources.omitting import Omitting
from online_sqn.store.cursor import Cursor
from online_sqn.store.media.memory import MemoryBlobs
from online_sqn.store.omissions import StoredOmissions

if TYPE_CHECKING:
    from online_sqn.sources.kafka import KafkaSink


def is_topic(address: str | None) -> bool:
    return address is not None and address.startswith("kafka://")


@dataclass(frozen=True)
class SourceOptions:
    address: str
    read: ReadOptions = field(default_factory=ReadOptions)
    kafka_client: Literal["python", "confluent"] = "python"
    kafka_settings: Mapping[str, str] = field(default_factory=dict, repr=False)
    batch_size: int = 2048
    batch_size_given: bool = True
    larger_batch: Callable[[], int] | None = field(default=None, compare=False, repr=False)
    """For a topic: the rows that a batch may grow to. It is asked once the warm-up is over."""
    group: str | None = None
    until_end: bool = False
    on_gap: Literal["fail", "continue"] = "fail"
    skip: tuple[str, ...] = ()
    exclude: tuple[str, ...] = field(default=(), repr=False)
    omissions: StoredOmissions | None = field(default=None, compare=False, repr=False)
    """For `learn`: what the store leaves out, `skip` and `exclude` included."""
    start: str | None = None
    """As `parse_start` spells it."""
    starts: Mapping[str, Cursor] | None = None
    """Where `start` was found to be, if that has been settled."""

    def find_starts(self) -> Mapping[str, Cursor]:
        if self.starts is not None or self.start in (None, "earliest"):
            return self.starts or {}
        from online_sqn.sources.kafka import KafkaAddress, KafkaOptions
        from online_sqn.sources.kafka.offsets.start import start_cursors

        kafka = KafkaOptions(self.kafka_client, self.kafka_settings)
        return start_cursors(KafkaAddress.parse(self.address), kafka, self.start or "")

    def omitting(self, source: Source) -> Source:
        """The source without the rows that are left out."""
        if self.omissions is not None:
            return Omitting(source, self.omissions)
        given = parse_omissions(self.skip, self.exclude)
        return Omitting(source, StoredOmissions(MemoryBlobs(), given)) if given else source

    def for_model(self, schema: Schema, target: str | None = None) -> SourceOptions:
        return replace(self, read=self.read.for_model(schema, target))

    def sink(self, option: str, address: str, partitions: int | None = None) -> KafkaSink:
        """A topic to write to, reached with the same client and settings as the source."""
        from online_sqn.sources.kafka import KafkaAddress, KafkaOptions, KafkaSink

        written = KafkaAddress.parse(address)
        if is_topic(self.address):
            read = KafkaAddress.parse(self.address)
            if {*written.topics} & {*read.topics} and {*written.servers} & {*read.servers}:
                raise OptionError(f"{option} names a topic that is being read. Choose another.")
        kafka = KafkaOptions(self.kafka_client, self.kafka_settings)
        return KafkaSink(written, kafka, partitions=partitions)


@contextmanager
def open_source(options: SourceOptions, *, resumes: bool = False) -> Iterator[Source]:
    """`resumes` says that cursors will be stored, so a file has to be recognised."""
    address = options.address
    source: Source
    if is_topic(address):
        from online_sqn.sources.kafka import KafkaAddress, KafkaOptions, KafkaSource

        source = KafkaSource(
            KafkaAddress.parse(address),
            KafkaOptions(options.kafka_client, options.kafka_settings),
            options.read,
            group=options.group,
            batch_size=options.batch_size,
            larger_batch=options.larger_batch,
            until_end=options.until_end,
            on_gap=options.on_gap,
            skip=[text for text in options.skip if not names_times(text)],
            starts=options.find_starts(),
        )
    elif options.start not in (None, "earliest"):
        raise OptionError("--start says where to begin on a topic, but the source is not one.")
    elif options.skip:
        raise OptionError("--skip names offsets or record times, but the source is not a topic.")
    elif address.startswith("generator:"):
        from online_sqn.sources.generators import GeneratorSource

        source = GeneratorSource(address, options.batch_size)
    elif "://" in address:
        raise OptionError(
            f"A source is a file, -, kafka://HOST:PORT/TOPIC or generator:NAME, and not "
            f"{address.partition('://')[0]}://…. Pipe anything else to standard input."
        )
    else:
        from online_sqn.sources.files.source import FileSource

        source = FileSource(
            address,
            options.read,
            options.batch_size,
            resumes=resumes,
            larger_batch=options.larger_batch,
        )
    with closing(source):
        yield options.omitting(source)
