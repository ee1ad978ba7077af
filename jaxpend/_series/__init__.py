"""Analysis of a vector field: its Taylor recurrences and its switches. No solver is used here."""
