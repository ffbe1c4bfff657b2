"""Matplotlib figures from plain arrays. None touches pyplot or its global state."""
