"""The two engines, what they share, and the plan that chooses among their methods."""
