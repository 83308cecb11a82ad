"""Small pieces of messages."""


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Such as "1 voxel" or "2,000 voxels"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {plural or noun + 's'}"
