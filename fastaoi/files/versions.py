"""The version of each stored format. A change of format raises its number, and keeps a reader for every older one."""

RESULTS = CHECKPOINT = CHAIN = SYSTEM = 1
COLUMN = "fastaoi_format"
"""Where a CSV file holds its version."""


def check_version(found: object, newest: int, name: object) -> None:
    if isinstance(found, bool) or found not in range(1, newest + 1):
        raise ValueError(
            f"{name} has format version {found!r}, and this fastaoi reads up to {newest}. Upgrade fastaoi."
        )
