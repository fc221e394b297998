import pytest

from online_sqn.errors import OptionError
from online_sqn.store.media.s3_address import S3Address


@pytest.mark.parametrize(
    ("location", "prefix", "earlier_prefix"),
    [
        ("s3://b", "", ""),
        ("s3://b/c/d/", "c/d", "c/d"),
        ("s3://b/c#1", "c#1", "c"),
        ("s3://b/c?1", "c?1", "c"),
        ("s3://b/c%2Fd", "c%2Fd", "c/d"),
        ("s3://b/c ", "c ", "c"),
    ],
)
def test_a_prefix_is_not_read_as_part_of_a_url(location, prefix, earlier_prefix):
    assert S3Address.parse(location) == ("b", prefix)
    assert S3Address.parse_as_url(location) == ("b", earlier_prefix)


@pytest.mark.parametrize(
    "location", ["s3://b/a/../c", "s3://b/./c", "s3://b:9000/c", "s3://me@b/c", "s3://b/\tc"]
)
def test_an_address_that_was_another_s_alias_is_refused_with_that_other(location):
    with pytest.raises(OptionError, match=r"read this address as s3://b/c\.$"):
        S3Address.parse(location)


@pytest.mark.parametrize("location", ["s3://", "s3:///c", "s3://b//c", "s3://b/c//d"])
def test_an_address_with_an_empty_part_is_refused(location):
    with pytest.raises(OptionError, match="is not s3://BUCKET/PREFIX"):
        S3Address.parse(location)
