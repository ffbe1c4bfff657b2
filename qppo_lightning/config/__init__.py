"""Settings: their declarations, the files that tune them, and validation. Imports no torch."""
