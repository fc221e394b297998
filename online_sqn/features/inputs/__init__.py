"""The numbers that a row turns into: dense ones, and the terms of the sparse block."""
