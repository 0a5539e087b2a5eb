"""Writing a file so that it is never seen half written."""

import os
import re
import secrets
import shutil
from pathlib import Path


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a device, a pipe, or an open descriptor that may lead to a file."""
    is_descriptor = re.fullmatch(r"/dev/(stdout|stderr|fd/[0-9]+)", os.fspath(path))
    return os.path.exists(path) and (bool(is_descriptor) or not os.path.isfile(path))


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace the file at `path` in one step, keeping its permissions and any link to it."""
    if is_stream(path):  # which must be added to, not replaced
        with open(path, "ab") as stream:
            stream.write(content)
        return
    target = Path(path).resolve()
    scratch = target.with_name(f".torch-slide-{secrets.token_hex(6)}.tmp")
    try:
        with open(scratch, "xb") as file:
            if target.exists():
                shutil.copymode(target, scratch)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        scratch.unlink(missing_ok=True)
