"""Test-then-train evaluation."""
