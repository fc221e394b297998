import pytest

from online_sqn.monitoring.positive_class import positive_index


@pytest.mark.parametrize(
    ("positive", "negative"),
    [
        (1, 0),
        (1, -1),
        (10, 9),
        ("10", "9"),
        ("+1", "-1"),
        (True, False),
        ("TRUE", "false"),
        ("Yes", "no"),
        ("Y", "n"),
        ("on", "off"),
        ("high", "low"),
        ("+", "-"),
        ("spam", "ham"),
        ("Fraud", "legit"),
        ("fraudulent", "valid"),
        ("churned", "stayed"),
        ("click", "no_click"),
        ("paid", "unpaid"),
        ("Approved", "NotApproved"),
        ("approved", "not approved"),
        ("anomaly", "normal"),
        ("dos", "normal"),
        ("bad", "good"),
        ("attack", "-"),
        (">50K", "<=50K"),
        ("UP", "DOWN"),
        ("dog", "cat"),
        ("a", "A"),
        ("nan", 1),
    ],
)
def test_the_positive_class_is_the_expected_one_in_either_order(positive, negative):
    assert positive_index([positive, negative]) == 0
    assert positive_index([negative, positive]) == 1


@pytest.mark.parametrize("classes", [(), ("yes",), ("yes", "no", "maybe")])
def test_only_two_classes_have_a_positive_one(classes):
    assert positive_index(classes) is None
