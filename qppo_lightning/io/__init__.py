"""Text, files and progress lines: what enters and leaves the process. Imports no torch."""
