"""Opening a file, detecting its format, and the formats that need only one module."""
