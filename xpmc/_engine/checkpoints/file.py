"""The container of every checkpoint format: a zip of NumPy arrays and one JSON header, with no pickle."""

import contextlib
import json
import os
from typing import Any, BinaryIO, NamedTuple

import numpy as np

FORMAT, VERSION = "xpmc checkpoint", 2


class Contents(NamedTuple):
    header: dict[str, Any]
    """Its "state" refers to each of the `arrays` once, except for the fingerprint."""
    arrays: dict[str, Any]


def _partial(path: str) -> str:
    return f"{path}.{os.getpid()}.partial"


def check_writable(path: str) -> None:
    try:
        if os.path.isdir(path):
            raise IsADirectoryError(0, "it is a directory")
        with open(_partial(path), "wb"):
            pass
        os.remove(_partial(path))
    except OSError as error:
        raise type(error)(
            f"checkpoint {path} cannot be written: {error.strerror}; name a file in a folder that you can write to"
        ) from None


def write(path: str, contents: Contents) -> None:
    """Replace the file in one step, so that a crash leaves either the old one or the new."""
    header = np.frombuffer(json.dumps(contents.header).encode(), np.uint8)
    partial = _partial(path)
    try:
        with open(partial, "wb") as file:
            np.savez(file, header=header, **contents.arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(partial)


def _load(file: BinaryIO) -> Contents:
    with np.load(file, allow_pickle=False) as archive:
        if archive.zip.testzip():
            raise ValueError("a member fails its CRC")
        arrays = {name: archive[name] for name in archive.files}
    header = json.loads(arrays.pop("header").tobytes())
    if header["format"] != FORMAT:
        raise ValueError("the format is another")
    if header["version"] <= VERSION and len(arrays) != json.dumps(header["state"]).count('"array":') + 1:
        raise ValueError("an array is missing")
    return Contents(header, arrays)


def read(path: str) -> Contents:
    with open(path, "rb") as file:
        try:
            contents = _load(file)
        except Exception as error:  # damage shows as many types of error
            raise ValueError(
                f"checkpoint {path} is damaged, or is not an xpmc checkpoint. It was left untouched; "
                "use another path to start afresh"
            ) from error
    if (version := contents.header["version"]) > VERSION:
        raise ValueError(
            f"checkpoint {path} has a newer format, version {version}, than this xpmc reads ({VERSION}). "
            "It was left untouched; upgrade xpmc"
        )
    return contents
