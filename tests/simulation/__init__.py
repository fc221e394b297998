"""A seeded simulation of workers, a log and a store. Run it with `python -m tests.simulation`."""
