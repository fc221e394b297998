"""Short ways to decode something and look at the result."""

from online_sqn.batch import concatenate
from online_sqn.formats.files.readers import read_file
from online_sqn.formats.messages.decoder import MessageDecoder
from online_sqn.formats.options import ReadOptions


def rows_of(batch):
    """Each row as a dict, or as its reason if it has a fault."""
    return [
        batch.faults[at].reason.value if at in batch.faults else batch.row(at)
        for at in range(len(batch))
    ]


def read_path(path, **options):
    return concatenate(list(read_file(str(path), ReadOptions(**options))))


def decode(*values, headers=None, **options):
    return MessageDecoder(ReadOptions(**options)).decode(values, headers or [None] * len(values))
