"""The paper's environments, and the same dynamics on a user's resampled history."""
