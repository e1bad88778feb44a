"""Two-sided and soft rows, as a larger cone program whose extra rows and slacks are eliminated."""
