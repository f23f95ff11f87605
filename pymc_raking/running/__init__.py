"""Work that takes time: threads, worker processes and progress."""
