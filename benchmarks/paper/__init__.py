"""The paper's experiments. Each command rewrites its own section of the docs."""
