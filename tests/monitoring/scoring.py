"""A scoreboard that is fed scores of the test's own making."""

import numpy as np
from scipy.special import expit

from online_sqn.batch import Batch
from online_sqn.features.examples import Examples
from online_sqn.features.losses.log_loss import LogLoss
from online_sqn.model.predictions import Predictions
from online_sqn.monitoring.measures import CLASS_MEASURES
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.scoring.scoreboard import Scoreboard


def logistic_rows(rows, bias, slope, seed=0):
    """True log odds, and outcomes drawn from them."""
    random = np.random.default_rng(seed)
    log_odds = bias + slope * random.standard_normal(rows)
    return log_odds, random.random(rows) < expit(log_odds)


def board(rows_before=10**6):
    progress = Progress(measures=CLASS_MEASURES, connected=True, model_rows=rows_before)
    return progress, Scoreboard(progress)


def feed(progress, scoreboard, log_odds, truth, classes=(0, 1), batch=1000):
    """The positive class is 1 or "fraud"."""
    positive = classes.index(1 if 1 in classes else "fraud")
    means = np.where(np.arange(2) == positive, truth.mean(), 1 - truth.mean())
    for start in range(0, len(truth), batch):
        rows = slice(start, start + batch)
        count = len(truth[rows])
        logits = np.zeros((count, 2))
        logits[:, positive] = log_odds[rows]
        targets = np.where(truth[rows], positive, 1 - positive)
        examples = Examples(Batch((), np.empty((count, 0)), {}), targets, classes, np.ones(count))
        scoreboard.score(Predictions(LogLoss("log"), logits, classes), examples, means)
        progress.rows_learned += count
        scoreboard.learned(count)
