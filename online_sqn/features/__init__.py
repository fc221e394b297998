"""From named columns to the numbers that least squares sees."""
