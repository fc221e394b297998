"""Any file or pipe to batches, in bounded memory."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import PurePath

from online_sqn.batch import Batch
from online_sqn.errors import DataError, OnlineSQNError, OptionError
from online_sqn.formats.arrow.file import PARQUET_MAGIC, read_arrow, read_parquet
from online_sqn.formats.arrow.messages import STREAM_MAGIC
from online_sqn.formats.columns import BATCH_ROWS, LABEL
from online_sqn.formats.csv.file import read_csv
from online_sqn.formats.files.array_file import NPY_MAGIC, ArrayFile, looks_like_idx, read_arrays
from online_sqn.formats.files.libsvm import indices_in, looks_like_libsvm, read_libsvm
from online_sqn.formats.files.stream import Stream, is_regular, open_stream
from online_sqn.formats.files.text import as_utf8, line_blocks
from online_sqn.formats.json.file import read_json, read_json_lines
from online_sqn.formats.options import DEFAULTS, ReadOptions

_MAGIC = {PARQUET_MAGIC: "parquet", STREAM_MAGIC: "arrow", b"ARROW1": "arrow", NPY_MAGIC: "npy"}
_SUFFIXES = {".jsonl": "jsonl", ".ndjson": "jsonl", ".libsvm": "libsvm", ".svm": "libsvm"}
_UNITS = {"csv": "line", "jsonl": "line", "libsvm": "line", "json": "record"}
_TEXT_FORMATS = (None, *_UNITS)
_JSON_ARRAY = re.compile(rb"\[\s*(?:[{\[\]]|\Z)|\[\s*[-\d\"]")
_JSON_LINE = re.compile(rb"\{[^\n]*\}\s*(?:\n|\Z)|[^\n]*\n\{[^\n]*\}[ \t\r]*\n")
_FIRST_LINE_BYTES = 2**16


def read_file(path: str, options: ReadOptions = DEFAULTS) -> Iterator[Batch]:
    """The rows of a file, or of standard input for "-". No batch is empty."""
    with _naming(path), _opened(path, options) as (kind, stream):
        for batch in _read(path, kind, stream, options):
            if 0 < len(batch) <= BATCH_ROWS:
                yield batch
            else:
                for start in range(0, len(batch), BATCH_ROWS):
                    yield batch.take(slice(start, start + BATCH_ROWS))


def position_unit(path: str, options: ReadOptions = DEFAULTS) -> str:
    """What the positions of a file's rows count: "line", "record" or "row"."""
    return _UNITS.get(_format_of(path, options) or "csv", "row")


def default_target(path: str, options: ReadOptions = DEFAULTS) -> str | None:
    """The target, where the format itself says which column that is."""
    return LABEL if options.labels or _format_of(path, options) == "libsvm" else None


def _format_of(path: str, options: ReadOptions) -> str | None:
    """None for a pipe, since to look would be to consume it."""
    if options.format is None and is_regular(path):
        # Whatever is wrong with the file is reported when it is read.
        with suppress(OnlineSQNError), _opened(path, options) as (kind, _):
            return kind
    return options.format


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise type(error)(f"{_name(path)}: {error}") from None


def _name(path: str) -> str:
    return "Standard input" if path == "-" else path


@contextmanager
def _opened(path: str, options: ReadOptions) -> Iterator[tuple[str, Stream]]:
    """The format, and the contents: for a format of text, as UTF-8."""
    with open_stream(path) as stream:
        kind = options.format or _binary_format(stream.peek(4))
        if kind in _TEXT_FORMATS:
            stream = Stream(as_utf8(stream, options.encoding, _name(path)))
        yield kind or _text_format(path, stream), stream


def _binary_format(head: bytes) -> str | None:
    if looks_like_idx(head):
        return "idx"
    # A table's first column may be called PAR1, but no control byte comes after a name.
    if head.startswith(PARQUET_MAGIC) and head[4:5] not in (b"", b"\x15"):
        return None
    return next((kind for magic, kind in _MAGIC.items() if head.startswith(magic)), None)


def _text_format(path: str, stream: Stream) -> str:
    suffixes = [suffix.lower() for suffix in PurePath(path).suffixes[-2:]]
    head = stream.peek(1)
    while b"\n" not in head.lstrip() and len(head) < _FIRST_LINE_BYTES:
        if head.lstrip().startswith(b"[{") or head == (head := stream.peek(len(head) + 1)):
            break
    head = head.lstrip()
    if named := next(filter(None, map(_SUFFIXES.get, suffixes)), None):
        return "json" if re.match(rb"\[\s*\n|\{\s*\n", head) else named
    if _JSON_ARRAY.match(head):
        return "json"
    if re.match(rb'\{\s*(?:["}]|\Z)', head) or ".json" in suffixes:
        if b"\n" in head.rstrip():
            return "jsonl" if _JSON_LINE.match(head) else "json"
        # One line may be a whole table, objects run together, or the first of more lines.
        return "json" if ".json" in suffixes or b'}{"' in head else "jsonl"
    if re.match(rb'[^\n]*\n\{"[^\n]*\}[ \t\r]*\n', head):
        return "jsonl"
    return "libsvm" if looks_like_libsvm(head) else "csv"


def _read(path: str, kind: str, stream: Stream, options: ReadOptions) -> Iterator[Batch]:
    if kind in ("idx", "npy"):
        return _read_arrays(stream, options)
    if options.labels is not None:
        raise OptionError(f"--labels goes with an IDX or .npy file, but {path} is {kind}.")
    if kind in ("parquet", "arrow"):
        return (read_parquet if kind == "parquet" else read_arrow)(stream, options)
    if kind == "json":
        return read_json(stream.chunks(), options)
    blocks = line_blocks(stream.chunks())
    if kind != "libsvm":
        return (read_csv if kind == "csv" else read_json_lines)(blocks, options)
    known = indices_in([])
    if is_regular(path):
        # A model's columns are fixed by its first rows, where a rare feature may not occur.
        with _opened(path, options) as (_, again):
            known = indices_in(line_blocks(again.chunks()))
    return read_libsvm(blocks, options, known)


def _read_arrays(stream: Stream, options: ReadOptions) -> Iterator[Batch]:
    with ExitStack() as stack:
        data, labels = ArrayFile(stream), None
        if options.labels is not None:
            with _naming(f"--labels {options.labels}"):
                labels = ArrayFile(stack.enter_context(open_stream(options.labels)))
        yield from read_arrays(data, labels, options)
