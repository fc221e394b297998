"""The parts of `evaluate`: reading rows for its models, segments, and paired differences."""
