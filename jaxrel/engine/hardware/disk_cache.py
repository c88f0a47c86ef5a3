"""JAX's persistent compilation cache, in a private directory that is validated and bounded when it is enabled.

JAX itself trusts any directory, writes entries in place, never replaces a damaged one, and ignores the processor.
"""

import contextlib
import hashlib
import os
import platform
import stat
import sys
import tempfile
import warnings
import zlib
from pathlib import Path

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

MAX_BYTES = 2**28
_MIN_ENTRY_BYTES = 2**16  # the size that a smaller entry counts as, which bounds the number of files
_ENTRY_PATTERNS = ("*/*-cache", "*.compiled")  # JAX's entries, and those that jaxrel 0.1 wrote
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_CPU_FIELDS = ("vendor_id", "cpu family", "model", "model name", "flags", "Features", "CPU implementer", "CPU part")


def keep_compiled_code() -> None:
    """Keep what JAX compiles from now on in your cache directory, so that the next run of a script starts sooner.

    The `jaxrel` command does this by itself. It changes no result. The directory is private to you, and each call
    deletes the least recently used code beyond 256 MB. A directory that is damaged, full or read-only only costs time.

    It does nothing if the environment variable `JAXREL_NO_CACHE` is 1, or if you have set up or turned off JAX's own
    compilation cache.

    Example:
        >>> import jaxrel as rel
        >>> rel.keep_compiled_code()  # doctest: +SKIP
    """
    config = jax.config.values
    is_disabled = os.environ.get("JAXREL_NO_CACHE", "").strip() not in ("", "0")
    if is_disabled or config["jax_compilation_cache_dir"] or not config["jax_enable_compilation_cache"]:
        return
    try:
        directory = get_cache_directory() / hashlib.sha256(describe_processor().encode()).hexdigest()[:16]
        directory = _create_private_directory(directory)
    except (OSError, RuntimeError):  # no home directory, or one that is not private
        return
    with contextlib.suppress(OSError):  # a read-only cache can still be read
        _validate_new_entries(directory)
        _evict_entries(directory.parent)
    jax.config.update("jax_compilation_cache_dir", str(directory))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # most kernels take under JAX's one second
    compilation_cache.reset_cache()  # after any compilation, JAX remembers that it had no cache
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache entry")


def get_cache_directory() -> Path:
    if sys.platform == "win32":
        variable, default = "LOCALAPPDATA", "AppData/Local"
    else:
        variable, default = "XDG_CACHE_HOME", "Library/Caches" if sys.platform == "darwin" else ".cache"
    configured = Path(os.environ.get(variable, ""))
    return (configured if configured.is_absolute() else Path.home() / default) / "jaxrel"


def describe_processor() -> str:
    """Return the CPU's model and instruction sets, and the host name if the system does not list those."""
    lines: set[str] = set()
    with contextlib.suppress(OSError):
        text = Path("/proc/cpuinfo").read_text("ascii", "replace")
        lines = {line for line in text.splitlines() if line.partition(":")[0].strip() in _CPU_FIELDS}
    if not any(line.startswith(("flags", "Features")) for line in lines):
        lines |= {platform.node(), platform.processor(), str(np.show_config("dicts").get("SIMD Extensions"))}
    return "\n".join([sys.platform, platform.machine(), *sorted(lines)])


def _create_private_directory(directory: Path) -> Path:
    """Return its resolved path. Raise `PermissionError` if another user could write to it, or replace it."""
    for each in (*directory.parents[1::-1], directory):
        each.mkdir(0o700, parents=True, exist_ok=True)
    directory = directory.resolve()
    if sys.platform == "win32":  # it has no mode bits, and LOCALAPPDATA is private
        return directory
    for depth, each in enumerate([directory, *directory.parents]):
        status, is_ancestor = each.stat(), depth > 1
        is_shared = status.st_mode & 0o022 and not (is_ancestor and status.st_mode & stat.S_ISVTX)
        if is_shared or not (status.st_uid == os.geteuid() or (is_ancestor and status.st_uid == 0)):
            raise PermissionError(f"Another user can write to {each}.")
    with contextlib.suppress(OSError):
        directory.parent.chmod(stat.S_IMODE(directory.parent.stat().st_mode) & 0o700)
    return directory


def _validate_new_entries(directory: Path) -> None:
    """Delete each damaged entry among those modified since the previous call."""
    stamp = directory / "validated"
    previous_time = stamp.stat().st_mtime_ns if stamp.exists() else 0
    stamp.touch()
    for path in directory.glob("*-cache"):
        try:
            if (status := path.stat()).st_mtime_ns >= previous_time:
                _validate_entry(path)
                os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
        except Exception:  # each decompressor has its own error
            path.unlink(missing_ok=True)


def _validate_entry(path: Path) -> None:
    """Raise unless it decompresses. Add the checksum that JAX omits from a zstd frame, so that each read checks it."""
    content = path.read_bytes()
    if not content.startswith(_ZSTD_MAGIC):
        zlib.decompress(content)
        return
    from compression import zstd  # Python 3.12 lacks it, and JAX uses zlib there

    content = zstd.compress(zstd.decompress(content), options={zstd.CompressionParameter.checksum_flag: 1})
    with tempfile.NamedTemporaryFile(suffix="-cache", dir=path.parent, delete=False) as file:
        file.write(content)
    os.replace(file.name, path)


def _evict_entries(root: Path) -> None:
    entries = []
    for path in (path for pattern in _ENTRY_PATTERNS for path in root.glob(pattern)):
        with contextlib.suppress(OSError):  # another process has deleted it
            status = path.lstat()
            entries.append((max(status.st_atime, status.st_mtime), max(status.st_size, _MIN_ENTRY_BYTES), path))
    free_bytes = MAX_BYTES
    for _, size, path in sorted(entries, reverse=True):
        free_bytes -= size
        if free_bytes < 0:
            path.unlink(missing_ok=True)
