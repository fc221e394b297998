"""The work of each command other than `learn`."""
