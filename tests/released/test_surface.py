"""No released name goes away. A release adds its new names to surface.txt, and removes none."""

from pathlib import Path

from tests.released.surface import surface


def test_every_released_name_is_still_there(tmp_path):
    released = set(Path(__file__).with_name("surface.txt").read_text().splitlines())
    assert sorted(released - surface(tmp_path)) == []
