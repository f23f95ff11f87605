"""The compiled solver of one table, and its derivatives."""
