"""Where reading starts, resumes and ends, and what it passes over."""
