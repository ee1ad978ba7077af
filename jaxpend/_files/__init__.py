"""Save and load results. `docs/files.md` describes the format, which must always stay readable."""
