"""What the voltage can tell about the chosen states. `findings.observe` is the way in."""
