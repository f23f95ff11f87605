"""What every layer shares: array helpers, display, safe writing, threads and progress bars."""
