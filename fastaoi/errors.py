"""The error that marks a refusal, as against a mistake in the input."""


class LimitError(ValueError):
    """The request is valid, but cannot be answered within the accuracy contract, or in reasonable time and memory."""
