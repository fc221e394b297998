"""Splitting text into words, in any script. Stored models rely on these rules."""

from __future__ import annotations

import re
import unicodedata
from itertools import pairwise

# Thai, Lao, Myanmar, Khmer, kana and Han put no spaces between words.
_UNSPACED = re.compile(
    "([\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\U00020000-\U0003ffff]+)"
)
_LONG_NUMBER = re.compile(r"\d{3}")
_DIGIT = re.compile(r"\d")
_LONGEST_WORD = 40
_WORDS_OF_A_SENTENCE = 5
_SHORT_VALUE = 8
"""A value of up to this many characters is never taken for a sentence."""


class _Separators(dict[int, str]):
    """A table for `str.translate` that leaves spaces between words. It fills as it is used.

    A regex's \\w would not do: it cuts a Hindi or Arabic word at each vowel mark.
    """

    def __missing__(self, code: int) -> str:
        char = chr(code)
        category = unicodedata.category(char)
        if category[0] in "LMN":  # Letters, marks and numbers.
            replacement = char
        elif category in ("Sc", "So"):  # Currency signs and emoji are words of their own.
            replacement = f" {char} "
        else:
            replacement = " "
        self[code] = replacement
        return replacement


_SEPARATORS = _Separators()


def words_of(text: str) -> list[str]:
    """The distinct words, in lower case.

    A script with no spaces gives its characters and their pairs. A long number also gives its
    shape, since the next telephone number or price will be another.

    >>> words_of("Call 0800, it's FREE! Free £5")
    ['call', '0800', 'it', 's', 'free', '£', '5', '####']
    >>> words_of("很好用")
    ['很', '好', '用', '很好', '好用']
    """
    words: list[str] = []
    spaced = unicodedata.normalize("NFKC", text).casefold().translate(_SEPARATORS)
    for at, run in enumerate(_UNSPACED.split(spaced)):
        if at % 2:  # `split` puts what the pattern matched at the odd positions.
            words += run
            words += map("".join, pairwise(run))
        else:
            words += run.split()
    words += [_DIGIT.sub("#", word) for word in words if _LONG_NUMBER.search(word)]
    return list(dict.fromkeys(word[:_LONGEST_WORD] for word in words))


def is_sentence(text: str) -> bool:
    return len(text) > _SHORT_VALUE and length_in_words(text) >= _WORDS_OF_A_SENTENCE


def any_sentence(texts: list[str]) -> bool:
    """It is quick for ids, which are ASCII and have no spaces."""
    joined = "".join(texts)
    if joined.isascii() and joined.split(maxsplit=1) == [joined]:
        return False
    return any(map(is_sentence, texts))


def length_in_words(text: str) -> int:
    """About how many words a text has.

    Only spaces separate them, so that a URL or an id with dashes is one word. In a script with no
    spaces, two characters count as a word.
    """
    if text.isascii():
        return len(text.split())
    spaced_words = len(_UNSPACED.sub(" ", text).split())
    unspaced_characters = sum(map(len, _UNSPACED.findall(text)))
    return spaced_words + unspaced_characters // 2
