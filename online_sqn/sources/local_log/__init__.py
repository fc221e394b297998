"""A durable log inside a store, which takes the place of a topic for `serve --learn`."""
