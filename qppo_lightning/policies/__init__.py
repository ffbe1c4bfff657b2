"""Policies: observation scaling, network bodies and action heads; save, load and predict."""
