"""The engine that works on the skeleton, and crosses a freeze in one step."""
