"""What users hold: fits, tests, tables and their files."""
