"""The user's model: systems, scales, settings, statuses and input checks."""
