import pytest

from tests.formats.reading import read_path


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as a file, and read it as one batch."""

    def read(content, name="data", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_path(path, **options)

    return read


@pytest.fixture
def small_chunks(monkeypatch):
    """Set how many bytes are read at a time, so that a small file is cut into many batches."""
    return lambda size: monkeypatch.setattr("online_sqn.formats.files.stream.CHUNK_BYTES", size)
