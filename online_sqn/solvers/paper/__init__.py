"""The paper's algorithm on bare matrices: `SQN`, `solve` and the sketches."""
