"""Files and pipes as sources."""
