"""Whole episodes as a TensorDict, and the actors that play them."""
