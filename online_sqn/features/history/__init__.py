"""History by key: what the labels of a row's keys have been, as of the row's own time.

    batch ─ reading ─▶ KeyedRows ─ lookup ─▶ Values, which are further inputs of the model
                           │          ▲
                        Labels ─▶ KeyHistory

`learning.py` has the way of labelled rows, and `recall.py` that of rows to predict.
Times are whole microseconds, so that ties are exact.
"""
