"""The estimators in ordinary River code: evaluate, follow drift, merge, save and load."""

import tempfile
from pathlib import Path

from river import datasets, evaluate, metrics

from online_sqn import ELMClassifier, SQNRegressor, load

# Unscaled numbers and seven classes, with nothing to prepare or tune.
segments = evaluate.progressive_val_score(
    datasets.ImageSegments(), ELMClassifier(), metrics.Accuracy()
)
print("Image segments:", segments)

# Poll averages drift, so a model that adapts does better.
for adapt in (False, True):
    error = evaluate.progressive_val_score(
        datasets.TrumpApproval(), SQNRegressor(adapt=adapt), metrics.MAE()
    )
    print(f"Approval ratings with adapt={adapt}:", error)

# Two halves learned apart add up to the model of the whole.
rows = list(datasets.TrumpApproval())
first, second = SQNRegressor(), SQNRegressor()
for number, (x, y) in enumerate(rows):
    (second if number % 2 else first).learn_one(x, y)
first.merge(second)

with tempfile.TemporaryDirectory() as folder:
    first.save(Path(folder) / "approval.safetensors")
    model = load(Path(folder) / "approval.safetensors")

x, y = rows[-1]
print(f"After {model.n_rows} rows: {model.predict_dist_one(x)!r}, and the truth is {y:.3f}")
print(model.debug_one(x, decimals=3))
