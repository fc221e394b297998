"""Any file or pipe to batches, in bounded memory."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import PurePath
from pkgutil import resolve_name

from online_sqn.batch import Batch
from online_sqn.errors import OnlineSQNError, OptionError
from online_sqn.formats.columns import BATCH_ROWS, LABEL
from online_sqn.formats.file_formats import FORMATS, FileFormat
from online_sqn.formats.files.stream import Stream, is_regular, naming, open_stream
from online_sqn.formats.files.text import as_utf8
from online_sqn.formats.files.totals import warning_of_totals
from online_sqn.formats.files.unsupported import refuse_binary_formats, refuse_text_formats
from online_sqn.formats.options import DEFAULTS, ReadOptions

_JSON_ARRAY = re.compile(rb"\[\s*(?:[{\[\]]|\Z)|\[\s*[-\d\"]")
_JSON_LINE = re.compile(rb"\{[^\n]*\}\s*(?:\n|\Z)|[^\n]*\n\{[^\n]*\}[ \t\r]*\n")
_FIRST_LINE = re.compile(rb"\s*+(?:%[^\n]*+\s++)*+[^%][^\n]*+\n")
"""After any of ARFF's comments."""
_FIRST_LINE_BYTES = 2**16


def read_file(path: str, options: ReadOptions = DEFAULTS) -> Iterator[Batch]:
    """The rows of a file, or of standard input for "-". No batch is empty."""
    with naming(_name(path)), _opened(path, options) as (kind, stream):
        if options.labels is not None and kind not in ("idx", "npy"):
            raise OptionError(f"--labels goes with an IDX or .npy file, but {path} is {kind}.")
        if options.sheet is not None and kind != "excel":
            raise OptionError(f"--sheet goes with a workbook, but {path} is {kind}.")
        batches = resolve_name(f"online_sqn.formats.{FORMATS[kind].reader}")(stream, options)
        if kind in ("csv", "excel"):
            batches = warning_of_totals(batches, _name(path), FORMATS[kind].text_unit or "row")
        for batch in batches:
            if 0 < len(batch) <= BATCH_ROWS:
                yield batch
            else:
                for start in range(0, len(batch), BATCH_ROWS):
                    yield batch.take(slice(start, start + BATCH_ROWS))


def position_unit(path: str, options: ReadOptions = DEFAULTS) -> str:
    """What the positions of a file's rows count: "line", "record" or "row"."""
    return _format_of(path, options).text_unit or "row"


def default_target(path: str, options: ReadOptions = DEFAULTS) -> str | None:
    """The target, where the format itself says which column that is."""
    return LABEL if options.labels else _format_of(path, options).target


def _format_of(path: str, options: ReadOptions) -> FileFormat:
    """A pipe is taken for CSV, since to look would be to consume it."""
    if options.format is None and is_regular(path):
        # Whatever is wrong with the file is reported when it is read.
        with suppress(OnlineSQNError), _opened(path, options) as (kind, _):
            return FORMATS[kind]
    return FORMATS[options.format or "csv"]


def _name(path: str) -> str:
    return "Standard input" if path == "-" else path


@contextmanager
def _opened(path: str, options: ReadOptions) -> Iterator[tuple[str, Stream]]:
    """The format, and the contents: for a format of text, as UTF-8."""

    def from_the_start() -> Iterator[bytes]:
        with _opened(path, options) as (_, again):
            yield from again.chunks()

    with open_stream(path) as stream:
        kind = options.format or _by_start(stream.peek(4), is_text=False)
        if kind is None:
            refuse_binary_formats(stream.peek(4), PurePath(path).suffix.lower())
        if kind is None or FORMATS[kind].text_unit:
            stream = Stream(as_utf8(stream, options.encoding, _name(path)))
        stream.reread = from_the_start if is_regular(path) else None
        yield kind or _text_format(path, stream), stream


def _by_start(head: bytes, is_text: bool) -> str | None:
    kinds = (kind for kind, entry in FORMATS.items() if bool(entry.text_unit) == is_text)
    return next((kind for kind in kinds if re.match(FORMATS[kind].start, head)), None)


def _text_format(path: str, stream: Stream) -> str:
    suffixes = {suffix.lower() for suffix in PurePath(path).suffixes[-2:]}
    head = stream.peek(1)
    while not _FIRST_LINE.match(head) and len(head) < _FIRST_LINE_BYTES:
        if head.lstrip().startswith(b"[{") or head == (head := stream.peek(len(head) + 1)):
            break
    head = head.lstrip()
    for kind, entry in FORMATS.items():
        if suffixes.intersection(entry.suffixes):
            return "json" if re.match(rb"\[\s*\n|\{\s*\n", head) else kind
    if _JSON_ARRAY.match(head):
        return "json"
    if re.match(rb'\{\s*(?:["}]|\Z)', head) or ".json" in suffixes:
        if b"\n" in head.rstrip():
            return "jsonl" if _JSON_LINE.match(head) else "json"
        # One line may be a whole table, objects run together, or the first of more lines.
        return "json" if ".json" in suffixes or b'}{"' in head else "jsonl"
    if re.match(rb'[^\n]*\n\{"[^\n]*\}[ \t\r]*\n', head):
        return "jsonl"
    if (by_start := _by_start(head, is_text=True)) is None:
        refuse_text_formats(head)
    return by_start or "csv"
