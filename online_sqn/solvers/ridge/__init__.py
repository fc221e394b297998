"""The SQN iterate as a model needs it: with an intercept and an automatic penalty."""
