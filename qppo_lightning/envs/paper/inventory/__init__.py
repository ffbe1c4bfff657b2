"""Supply chains: their stock, demand, classical rules and today's orders."""
