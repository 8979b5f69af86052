"""What the cells of a column hold: numbers, labels or lists."""
