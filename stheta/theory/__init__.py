"""Proofs of the theory's assumptions, and the explicit bounds that follow."""
