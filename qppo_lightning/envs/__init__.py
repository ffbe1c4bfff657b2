"""Batched simulators, their classical baselines, and adapters to and from other interfaces."""
