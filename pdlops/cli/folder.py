"""The output folder, which gets all of a run's files or none."""

import argparse
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, count
from pathlib import Path


def add_folder_options(parser: argparse.ArgumentParser, *, default: str | None = None) -> None:
    """Add ``-o`` (required unless help can name a default), ``--overwrite`` and ``--quiet``."""
    group = parser.add_argument_group("output")
    group.add_argument(
        "-o",
        "--output",
        metavar="DIR",
        type=Path,
        required=default is None,
        help="the folder to write to" + (f" (default: {default})" if default else ""),
    )
    group.add_argument("--overwrite", action="store_true", help="replace an earlier run's files")
    group.add_argument("-q", "--quiet", action="store_true", help="print no progress or summary")


def unused(folder: Path) -> Path:
    """Return the first of ``folder``, ``folder-2``, ``folder-3`` ... that does not exist."""
    numbered = (folder.with_name(f"{folder.name}-{number}") for number in count(2))
    return next(path for path in chain([folder], numbered) if not path.exists())


class _RehearsalOver(Exception):
    pass


def rehearse(
    folder: Path, names: Sequence[str], *, overwrite: bool, inputs: Iterable[Path]
) -> None:
    """Raise what `staged` would raise on entry, and leave nothing behind."""
    with suppress(_RehearsalOver), staged(folder, names, overwrite=overwrite, inputs=inputs):
        raise _RehearsalOver


@contextmanager
def staged(
    folder: Path, names: Sequence[str], *, overwrite: bool, inputs: Iterable[Path] = ()
) -> Iterator[Path]:
    """Yield a draft folder whose ``names`` move into ``folder``, in order, if the block succeeds.

    A name that the block does not write is removed from ``folder``, so that runs do not mix.
    All that could stop the writing is checked on entry, before the work is done.
    """
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; give a folder after -o")
    sources = {path.resolve() for path in inputs}

    def check() -> None:
        existing = [folder / name for name in names if (folder / name).exists()]
        for path in existing:
            if path.is_dir() or path.resolve() in sources:
                what = "a folder" if path.is_dir() else "an input"
                raise FileExistsError(f"the output {path} is {what}; choose another folder with -o")
        if existing and not overwrite:
            raise FileExistsError(
                f"{existing[0]} already exists; pass --overwrite or choose another folder with -o"
            )

    check()
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".pdlops-", dir=folder) as draft:
            yield Path(draft)
            check()  # another run may have finished meanwhile
            _swap(Path(draft), folder, names)
    except BaseException:
        for path in created:
            with suppress(OSError):
                path.rmdir()
        raise


def _swap(draft: Path, folder: Path, names: Sequence[str]) -> None:
    """Set the earlier files aside and move the new ones in, or undo every move.

    Windows refuses to move a file that a viewer holds open, and only trying tells.
    """
    aside = Path(tempfile.mkdtemp(prefix=".pdlops-earlier-", dir=folder))
    # The last file vouches for the others, so it leaves first and arrives last.
    moves = [(folder / name, aside / name) for name in reversed(names) if (folder / name).exists()]
    moves += [(draft / name, folder / name) for name in names if (draft / name).exists()]
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            source.replace(target)
    except BaseException as error:
        _undo(begun, aside)
        if isinstance(error, OSError):
            raise OSError(
                f"{folder / source.name} cannot be replaced ({error.strerror or error}), so "
                f"{folder} is as it was; close any program that has it open, or choose another "
                "folder with -o"
            ) from error
        raise
    shutil.rmtree(aside, ignore_errors=True)


def _undo(moves: list[tuple[Path, Path]], aside: Path) -> None:
    try:
        for source, target in reversed(moves):
            if not source.exists():  # else this is the move that failed
                target.rename(source)
    except OSError as error:
        raise OSError(
            f"the earlier run could not be put back ({error}); its other files are in {aside}"
        ) from error
    aside.rmdir()
