"""Gymnasium and TorchRL environments as simulators, and simulators as theirs."""
