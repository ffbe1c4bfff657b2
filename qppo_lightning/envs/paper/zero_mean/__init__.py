"""The paper's first experiment, in which choices differ only in their spread."""
