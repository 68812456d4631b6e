"""The progress bar."""

from tqdm.auto import tqdm


def progress_bar(total: int, description: str, show: bool) -> tqdm:
    """A bar that appears only once the work has taken three seconds."""
    return tqdm(total=total, desc=description, disable=not show, delay=3, leave=False)
