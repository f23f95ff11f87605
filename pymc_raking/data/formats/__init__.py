"""File formats, each read into a frame."""
