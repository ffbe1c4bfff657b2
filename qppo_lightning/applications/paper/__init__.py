"""The paper's problems on a user's files: trained on a history, or deciding for today."""
