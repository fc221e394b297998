"""Counts and amounts: the loss that "auto" chooses, and quantiles beside LightGBM's."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import long_streams
from benchmarks.harness import DATA, Result, figure, table
from online_sqn import ELMRegressor, SQNRegressor

LEVELS = (0.05, 0.5, 0.95)
STREAMS = ("grocery_demand", "births")
TABLES = {
    "bike_hour": ("tables/bike_hour.csv.gz", "cnt", ["casual", "registered", "instant", "dteday"]),
    "housing": ("housing.csv", "median_house_value", ["ocean_proximity"]),
}
NAMES = (*STREAMS, *TABLES, "lognormal")
SPLITS = 2
WILD_ROWS = 10_000
WILD_PLACES = (0, 700, 5000, 9999)


class Problem(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    blocks: list[tuple[int, np.ndarray]]
    """For each judged block: how many leading rows are learned before it, and its own rows."""

    @property
    def truth(self) -> np.ndarray:
        return np.concatenate([self.y[judged] for _, judged in self.blocks])


def lognormal(rows: int, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    random = np.random.default_rng(seed)
    X = pd.DataFrame(random.normal(size=(rows, 4)), columns=list("abcd"))
    X["g"] = random.choice(list("pqrst"), rows)
    level = X.g.map(dict(zip("pqrst", [-1, -0.5, 0, 0.5, 1], strict=True)))
    means = np.exp(3 + 0.9 * X.a + 0.6 * X.b - 0.5 * X.c + level)
    return X, means.to_numpy() * random.lognormal(-0.32, 0.8, rows)


def shuffled(name: str, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    if name == "lognormal":
        return lognormal(24_000, seed)
    path, target, dropped = TABLES[name]
    rows = pd.read_csv(DATA / path).drop(columns=dropped).sample(frac=1, random_state=seed)
    return rows.drop(columns=target), rows[target].to_numpy(float)


def problems(name: str) -> Iterator[Problem]:
    if name in STREAMS:
        rows = long_streams.read(name)
        days = long_streams.STREAMS[name].block_days
        yield Problem(rows.X, rows.y, long_streams.blocks(rows, days))
        return
    for seed in range(SPLITS):
        X, y = shuffled(name, seed)
        cut = 4000 if name == "lognormal" else int(0.8 * len(y))
        yield Problem(X, y, [(cut, np.arange(cut, len(y)))])


def ours(problem: Problem, **options) -> np.ndarray:
    """Judged rows × [the prediction, each quantile, the 90% interval's two bounds]."""
    model = ELMRegressor(**options)
    found = []
    for known, judged in problem.blocks:
        new = slice(model.n_rows, known)
        model.learn_many(problem.X[new], problem.y[new])
        # As `predict --quantile --interval` has them.
        _, predictions = model._predict_table(problem.X.iloc[judged], deviations=True)
        bounds = np.column_stack(predictions.interval(0.9))
        found.append(np.column_stack([predictions.numbers, predictions.quantiles(LEVELS), bounds]))
    return np.concatenate(found)


def lightgbm_models(problem: Problem) -> np.ndarray:
    """As `ours`, from one model with Poisson loss and one for each quantile."""
    import lightgbm

    X = long_streams.for_lightgbm(problem.X)
    objectives = [{"objective": "poisson"}]
    objectives += [{"objective": "quantile", "alpha": level} for level in LEVELS]
    found = []
    for known, judged in problem.blocks:
        models = [lightgbm.LGBMRegressor(verbose=-1, n_jobs=1, **each) for each in objectives]
        fitted = [model.fit(X[:known], problem.y[:known]) for model in models]
        found.append(np.column_stack([model.predict(X.iloc[judged]) for model in fitted]))
    return np.concatenate(found)


def naive(problem: Problem) -> np.ndarray:
    found = []
    for known, judged in problem.blocks:
        past = problem.y[:known]
        found.append(np.tile([past.mean(), *np.quantile(past, LEVELS)], (len(judged), 1)))
    return np.concatenate(found)


def rmse(y: np.ndarray, predicted: np.ndarray) -> float:
    return float(np.sqrt(np.square(predicted - y).mean()))


def pinball_losses(y: np.ndarray, found: np.ndarray) -> np.ndarray:
    errors = y[:, None] - found[:, 1:4]
    levels = np.array(LEVELS)
    return np.maximum(levels * errors, (levels - 1) * errors).mean(axis=0)


def coverage_by_quarter(y: np.ndarray, found: np.ndarray, lower=1, upper=3) -> list[float]:
    is_inside = (found[:, lower] <= y) & (y <= found[:, upper])
    by_size = is_inside[np.argsort(found[:, 0], kind="stable")]
    return [quarter.mean() for quarter in np.array_split(by_size, 4)]


def geometric_mean(ratios) -> float:
    return float(np.exp(np.log(ratios).mean()))


def on_five_sets() -> list[str]:
    contenders = (ours, lambda problem: ours(problem, loss="squared"), lightgbm_models, naive)
    means = []
    quantiles = []
    ratios = []
    for name in NAMES:
        all_problems = list(problems(name))
        y = np.concatenate([problem.truth for problem in all_problems])
        default, squared, peer, constant = (
            np.concatenate([contender(problem) for problem in all_problems])
            for contender in contenders
        )
        errors = [rmse(y, found[:, 0]) for found in (default, squared, peer, constant)]
        mae, peer_mae = (np.abs(found[:, 0] - y).mean() for found in (default, peer))
        total = default[:, 0].sum() / y.sum()
        negative = np.count_nonzero(default < 0)
        means.append(
            (f"`{name}`", *map(figure, errors), f"{mae / peer_mae:.2f}", f"{total:.3f}", negative)
        )
        peer_losses = pinball_losses(y, peer)
        ratios.append(pinball_losses(y, default) / peer_losses)
        quantiles.append(
            (
                f"`{name}`",
                ", ".join(f"{share:.1%}" for share in coverage_by_quarter(y, default, 4, 5)),
                ", ".join(f"{share:.0%}" for share in coverage_by_quarter(y, default)),
                ", ".join(f"{share:.0%}" for share in coverage_by_quarter(y, peer)),
                ", ".join(f"{ratio:.2f}" for ratio in ratios[-1]),
                f"{geometric_mean(pinball_losses(y, constant) / peer_losses):.2f}",
            )
        )
        print(means[-1], quantiles[-1], flush=True)
    quantiles.append(("**Geometric mean**", "", "", "", f"**{geometric_mean(ratios):.2f}**", ""))
    by_mean = ("", "RMSE, default", '`loss="squared"`', "LightGBM, Poisson", "Naive")
    by_mean += ("MAE over LightGBM's", "Predictions over targets", "Negative values")
    by_quantile = ("", "90% intervals cover", "Quantiles 0.05 to 0.95 cover", "LightGBM's cover")
    by_quantile += ("Pinball loss over LightGBM's", "Naive")
    return [table(by_mean, means), table(by_quantile, quantiles)]


def with_a_wild_label() -> str:
    lines = []
    for name in (*TABLES, "lognormal"):
        X, y = shuffled(name, 0)
        test = np.arange(WILD_ROWS, len(y))

        def error(place, X=X, y=y, test=test, **options):
            mistyped = y.copy()
            if place is not None:
                mistyped[place] *= 10_000
            problem = Problem(X, mistyped, [(WILD_ROWS, test)])
            return rmse(y[test], ours(problem, **options)[:, 0])

        clean = error(None)
        changes = ", ".join(f"{error(place) / clean - 1:+.1%}" for place in WILD_PLACES)
        other_seed = f"{error(None, seed=1) / clean - 1:+.1%}"
        exact = f"{error(WILD_PLACES[2], layer='learned') / clean - 1:+.0%}"
        lines.append((f"`{name}`", changes, other_seed, exact))
        print(lines[-1], flush=True)
    places = ", ".join(f"{place + 1:,}" for place in WILD_PLACES)
    header = ("", f"Change in RMSE, with row {places} wild", "Another seed, none wild")
    return table((*header, '`layer="learned"`, one wild'), lines)


def linear_deviance() -> str:
    from sklearn.linear_model import PoissonRegressor
    from sklearn.metrics import mean_poisson_deviance

    random = np.random.default_rng(0)
    X = random.normal(size=(150_000, 10))
    counts = random.poisson(np.exp(X @ np.linspace(-0.5, 0.5, 10)))
    frame, amounts = lognormal(150_000, 0)
    numbers = pd.get_dummies(frame, drop_first=True).to_numpy(float)
    sets = {"Counts": (X, counts), "`lognormal`": (numbers, amounts)}
    lines = []
    for name, (X, y) in sets.items():
        model = SQNRegressor(loss="poisson")
        model.learn_many(X[:100_000], y[:100_000])
        peer = PoissonRegressor(alpha=0, solver="newton-cholesky")
        theirs = peer.fit(X[:100_000], y[:100_000]).predict(X[100_000:])
        own, best, constant = (
            mean_poisson_deviance(y[100_000:], predicted)
            for predicted in (model.predict_many(X[100_000:]), theirs, np.full(50_000, y.mean()))
        )
        lines.append((name, f"{own / best:.4f}", f"{constant / best:.2f}"))
    return table(("Linear model", "Deviance over `PoissonRegressor`'s", "Naive"), lines)


def run() -> Result:
    with threadpool_limits(1):
        return Result(details=[*on_five_sets(), with_a_wild_label(), linear_deviance()])
