"""The recorded field and its Taylor recurrences. It knows no solver."""
