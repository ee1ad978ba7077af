"""Results in files. `docs/files.md` describes the format, which must stay readable for ever."""
