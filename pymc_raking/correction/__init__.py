"""From the samples to weighted cells, with the derivative back to each unit."""
