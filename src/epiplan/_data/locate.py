"""Where a scenario's data files are."""

import os
from pathlib import Path, PureWindowsPath

from epiplan._errors import InputError


def locate(file: str, beside: Path | None, url: str | None = None) -> Path:
    """Find `file` in the folder `beside`, then under EPIPLAN_DATA, then in the download cache."""
    if found := find(file, beside):
        return found
    remedy = (
        "Run `epiplan download` on this scenario to get it from its publisher."
        if url
        else "Put it in one of them, or give its `url` and run `epiplan download`."
    )
    folders = ", ".join(str(folder) for folder in _folders(beside))
    raise InputError(f"The data file '{file}' was not found in {folders}", remedy)


def find(file: str, beside: Path | None, cache: bool = True) -> Path | None:
    """Like `locate`, but None when the file is nowhere."""
    # Scenarios travel between systems, so either slash parts folders.
    folders = _folders(beside)[: None if cache else -1]
    places = (folder / name for folder in folders for name in (file, file.replace("\\", "/")))
    return next((place for place in places if os.path.isfile(place)), None)  # noqa: PTH113 (never raises)


def cache_folder() -> Path:
    """Where downloads are kept."""
    from platformdirs import user_cache_path

    chosen = os.environ.get("EPIPLAN_CACHE")
    return Path(chosen).expanduser() if chosen else user_cache_path("epiplan", appauthor=False)


def cache_path(file: str) -> Path:
    """The place of `file` in the cache; a name that would lead out of it is refused."""
    name = PureWindowsPath(file)  # the stricter reading: both slashes and drive letters count
    plain = not name.anchor and all(part.strip(". ") and ":" not in part for part in name.parts)
    cache = cache_folder().resolve()
    if name.parts and plain and file.isprintable():
        path = cache.joinpath(*name.parts)
        if path.resolve().is_relative_to(cache):
            return path
    raise InputError(
        f"{file!r} cannot be downloaded, because that name leads outside the download cache",
        "Give `file` a relative name with no '..', such as 'agency/cases.csv'.",
    )


def _folders(beside: Path | None) -> list[Path]:
    if beside is not None and beside.is_file():
        beside = beside.parent
    shared = os.environ.get("EPIPLAN_DATA")
    return [beside or Path.cwd(), *([Path(shared).expanduser()] if shared else []), cache_folder()]
