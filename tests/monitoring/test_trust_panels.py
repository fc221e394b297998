"""The form's typical row, moved inputs and the ranking of columns, in a browser."""

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver.common.by import By

from tests.monitoring.browser import verdicts, words
from tests.serving.running import eventually, serving
from tests.support.cli import learn

HOSTILE = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def flights(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flights")
    random = np.random.default_rng(0)
    count = 2001
    rows = pd.DataFrame(
        {
            "when": pd.Timestamp("2013-01-01") + pd.to_timedelta(np.arange(count), "h"),
            "day": random.integers(1, 8, count),
            HOSTILE: random.choice([200, 730, 2475], count),
            "origin": random.choice(["EWR", "JFK"], count, p=[0.2, 0.8]),
            "gate opens": random.choice(["06:15", "09:30", "21:45"], count),
            "planned": [f"{25 + n // 60}h {n % 60}m" for n in np.arange(count) % 101],
        }
    )
    delay = np.arange(count) / 100 + 30 * (rows.origin == "EWR") + random.normal(size=count)
    rows.assign(delay=delay).to_csv(folder / "rows.csv", index=False)
    learn(folder / "rows.csv", folder / "store", "--target", "delay", "--hidden", 0)
    return rows, folder / "store"


def predicted(browser):
    browser.find_element(By.CSS_SELECTOR, "form button").click()
    eventually(lambda: "version" in words(browser, "output"))
    return words(browser, "output")


def test_the_form_holds_real_values_and_names_one_that_is_unknown(browser, flights):
    with serving(flights[1]) as client:
        browser.get(str(client.base_url))
        fields = browser.find_elements(By.CSS_SELECTOR, "form input")
        values = [field.get_attribute("value") for field in fields]
        assert values[:5] == ["2013-03-25 08:00", "4", "730", "JFK", "09:30:00"]
        assert "25:45:00" <= values[5] <= "25:55:00"
        assert "far outside" not in predicted(browser)
        assert float(words(browser, "output strong")) == pytest.approx(20, abs=1)
        fields[3].send_keys("-2")
        fields[2].send_keys("000")
        answer = predicted(browser)
        assert "JFK-2" in answer
        assert HOSTILE in answer


def test_the_page_names_a_column_that_has_moved_and_ranks_the_columns(browser, flights):
    rows, store = flights
    asked = rows[-400:].astype({"when": str})
    with serving(store) as client:
        browser.get(str(client.base_url))
        names = browser.find_elements(By.CSS_SELECTOR, "#importance th")
        assert [name.text for name in names[:2]] == ["origin", "when"]
        in_metres = asked.assign(**{HOSTILE: asked[HOSTILE] * 1609})
        client.post("/predict", json=in_metres.to_dict("records")).raise_for_status()
        eventually(lambda: ("bad", f'Inputs have moved: "{HOSTILE}"') in verdicts(browser))
        assert "100% of rows have values such as 1,174,570" in words(browser, "#moved")
        assert not browser.find_elements(By.CSS_SELECTOR, "main img")
        client.post("/predict", json=asked.to_dict("records"))
        # In one call, since the page may replace the element between two.
        is_shown = "return document.getElementById('moved').checkVisibility()"
        eventually(lambda: not browser.execute_script(is_shown))
