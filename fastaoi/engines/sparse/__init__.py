"""The engine that works on the whole chain, phase by phase."""
