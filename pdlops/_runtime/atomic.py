"""Files that appear whole or not at all."""

import glob
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_path(target: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which replaces ``target`` only if the block succeeds."""
    target = Path(target)
    # The suffix is kept because writers choose their format by it.
    draft = target.with_name(f".{target.stem}.{uuid.uuid4().hex[:8]}{target.suffix}")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def remove_drafts(target: str | os.PathLike[str]) -> None:
    """Delete what killed processes have left of their attempts to write ``target``."""
    target = Path(target)
    pattern = f".{glob.escape(target.stem)}.{'[0-9a-f]' * 8}{glob.escape(target.suffix)}"
    for draft in target.parent.glob(pattern):
        with suppress(OSError):
            draft.unlink()
