"""Writes two years of made-up daily sales of 20 shops to sales.csv, and the next week to week.csv.

Each shop has a level that wanders, a weekly pattern of its own, and promotions.
"""

import csv
from datetime import date, timedelta

import numpy as np

SHOPS = 20
DAYS = 730
FIRST_DAY = date(2024, 1, 1)

random = np.random.default_rng(0)
sizes = random.uniform(40, 200, SHOPS)
weekly = random.normal(0, 0.15, (7, SHOPS))
levels = np.zeros(SHOPS)
rows = []
for number in range(DAYS + 7):
    day = FIRST_DAY + timedelta(days=number)
    levels = 0.995 * levels + random.normal(0, 0.02, SHOPS)
    promotions = (random.random(SHOPS) < 0.1).astype(int)
    units = random.poisson(sizes * np.exp(levels + weekly[day.weekday()] + 0.3 * promotions))
    rows += [(day, f"shop{at + 1}", promotions[at], units[at]) for at in range(SHOPS)]

header = ("date", "shop", "promotion", "units")
with open("sales.csv", "w", newline="") as file:
    csv.writer(file).writerows([header, *rows[: DAYS * SHOPS]])
with open("week.csv", "w", newline="") as file:
    csv.writer(file).writerows(row[:-1] for row in [header, *rows[DAYS * SHOPS :]])
