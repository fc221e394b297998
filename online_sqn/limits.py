"""Limits on input, each checked before the memory is taken. docs/limits.md lists them."""

MESSAGE_BYTES = 64 * 2**20
"""One Kafka message, HTTP body, line or JSON row."""

DECOMPRESSED_BYTES = 256 * 2**20
"""What one message, or one block of a file, may expand to."""

NESTING = 64
COLUMNS = 20_000
SPARSE_COLUMNS = 2**22
"""Attributes that a sparse ARFF file may declare."""

CLASSES = 1_000

QUANTILE_LEVELS = 100
"""Asked for at once. That is enough for every percentile."""

GUARD_ROWS = 100_000

EXPLAINED_ROWS = 10_000
"""Of one request."""

EXPLAINED_CELLS = 2**29
"""Inputs and hidden units that one request's explanations may compute: a few seconds' work."""

SEGMENTS = 1_000
"""Values of the column that `evaluate --by` names."""

WIDTH = 16_384
"""Columns of the least-squares problem. The sums take 8 × width² bytes: 2 GiB here."""

CATEGORIES = 512
"""Values of one column in the dense block. With more it is sparse, or shares the hash buckets."""

CATEGORIES_BESIDE_SPARSE = 16
"""The same in a model that has a sparse column already, if it is linear or renewed."""

HASH_BUCKETS = 256

MAGNITUDE = 1e100
"""Of a value or a weight. A weight times a square then leaves room for 1e8 such rows."""

NAME_LENGTH = 1_024
"""Characters of a column's name, after nesting is flattened."""

MESSAGE_ROWS = 1_000_000

CELLS = 2**25
"""Rows × columns of one message, and of a batch of rows that share few keys."""

JSON_VALUES = 2**23
"""Values in one JSON message, each of which becomes a Python object."""

EXPANSION = 400
"""Times its stored size: of any Arrow message, and of a file past DECOMPRESSED_BYTES."""

AVRO_RECORD_BYTES = 4 * 2**20
"""Each byte can become a Python object."""

PART_FILES = 100_000

WORKBOOK_BYTES = 2**31
"""The memory of the process that loads a sheet."""

QUOTED_BYTES = 2**20
"""A CSV row that spans lines. Past this, its opening quote is taken for a stray one."""

OLDER_VERSIONS_BYTES = 2 * 2**30
"""The versions that a store keeps for `--keep-for`, beside the newest `--keep`."""

LOG_BYTES = 2 * 2**30
"""The rows that a server's log keeps, unless the newest version needs more."""

HISTORY_BYTES = 256 * 2**20
"""The sums of one shard's keys, unless `--history-memory` says otherwise."""

HISTORY_KEYS = 16
HISTORY_KEY_CATEGORIES = 64
"""A key column with more values reaches the model only through its history."""

HISTORY_CLASSES = 32
"""Those that get a history, beside the first. Later ones count as the first does."""

HISTORY_RECENT_LABELS = 2**21
"""Labels that a history keeps apart, for rows that come late and for the horizon."""

SPARSE_TERMS = 2**20
"""Ids, words and sparse columns that get a coefficient each. Past a budget, all are hashed."""

SPARSE_CROSS_CELLS = 2**26
"""Those terms × the dense columns: 512 MiB."""

SPARSE_PAIRS = 2**25
"""Pairs of terms that have shared a row: 384 MiB."""
