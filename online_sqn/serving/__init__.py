"""HTTP over snapshots."""
