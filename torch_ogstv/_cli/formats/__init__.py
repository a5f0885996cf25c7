"""The file formats. Each module reads one, and may write it."""
