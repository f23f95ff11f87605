"""Files and frames to a validated `Panel` and its survey design."""
