"""Which of two classes is the positive one, for precision, recall and a threshold."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.columns.labels import as_read
from online_sqn.model.predictions import Predictions

_NEGATION = re.compile(r"(no|non|not|never)\b")
_NEGATING_PREFIXES = ("no", "non", "not", "un")
_YES = re.compile(r"y|yes|t|true|on|high|pos|positive|\+")
_NO = re.compile(r"n|f|false|off|low|neg|negative|none|-")
_EVENT = re.compile(
    r"(abnormal|abus|alarm|alert|anomal|attack|bad|bot\b|bought|buy|cancel|chargeback|churn|click"
    r"|conver|default|defect|delay|died|error|fail|fake|fault|fraud|intrusion|late\b|malicious"
    r"|malignant|malware|outlier|phish|purchas|scam|sick|spam|toxic)"
)
_ORDINARY = re.compile(r"benign|clean|genuine|good|ham|healthy|legit|legitimate|normal|ok|other")


def positive_index(classes: Sequence[Hashable]) -> int | None:
    """The index of the positive class, or None unless there are exactly two.

    It depends on the two names alone, never on counts or order, so it cannot change as rows come.
    The first rule that tells them apart decides:

    1. A name beats its own negation: "paid" against "unpaid" or "not paid".
    2. Yes, true and the usual events (spam, fraud, churn, click) beat other names, and those beat
       no, false and the usual non-events (ham, normal, legit).
    3. The greater number, or the later name in the alphabet, as in scikit-learn.

    >>> [positive_index(pair) for pair in ([0, 1], ["Yes", "no"], ["fraud", "legit"], "abc")]
    [1, 0, 0, None]
    """
    if len(classes) != 2:
        return None
    first, second = map(as_read, classes)
    return int(_rank(second, first) > _rank(first, second))


def choices_at(
    predictions: Predictions, threshold: float | None, positive: int | None = None
) -> NDArray[np.intp]:
    """Like `Predictions.choices`: the positive class where its probability is at least `threshold`.

    With no threshold it is the most probable class. With one, there must be two classes: check that
    with `positive_index` first. `positive` overrides that function's choice.
    """
    if threshold is None:
        return predictions.choices
    if positive is None:
        positive = positive_index(predictions.classes)
    assert positive is not None
    return np.where(predictions.probabilities[:, positive] >= threshold, positive, 1 - positive)


def _rank(label: Hashable, other: Hashable) -> tuple[bool, int, float, str, str]:
    words = _words(label)
    negations = (prefix + _words(other).replace(" ", "") for prefix in _NEGATING_PREFIXES)
    negates = words.replace(" ", "") in negations
    if _NEGATION.match(words) or _NO.fullmatch(words) or _ORDINARY.fullmatch(words):
        meaning = -1
    else:
        meaning = int(bool(_YES.fullmatch(words) or _EVENT.match(words)))
    try:
        number = float(label)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = np.inf
    return not negates, meaning, np.inf if np.isnan(number) else number, words, str(label)


def _words(label: Hashable) -> str:
    return re.sub(r"(?<=\w)[-_\s]+(?=\w)", " ", str(label).strip().casefold())
