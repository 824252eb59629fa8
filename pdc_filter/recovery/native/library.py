"""Finds the kernels' machine code and loads it, after having it compiled if there is none.

Installation leaves the file beside this one. It is made again, into the first folder that can be written, only if
the source has been edited or the processor is of another family.
"""

import hashlib
import logging
import os
import platform
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import sttpwire
from pdc_filter.errors import PdcFilterError

HERE = Path(__file__).parent
# Kernels take code or constants from these.
_SHARED_MODULES = ("channels", "finishing/bounds", "finishing/quorum", "history", "hold", "neighbourhood", "osvt")
_V3_FEATURES = ("avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe")
_DIGEST_SIZE = hashlib.sha256().digest_size
# From an llvmlite that is missing, is broken, has changed, or may not make memory executable.
_LLVM_ERRORS = (ImportError, OSError, RuntimeError, AttributeError, TypeError)
_loading = threading.Lock()


def address(name: str) -> int:
    """Where an entry's code is. Raises as `load` does."""
    found: int = load().get_function_address(name)
    if not found:
        raise LookupError(f"{name} is not a compiled entry")
    return found


def load() -> Any:
    """The engine that holds the code, from any thread. Raises PdcFilterError, at once after the first time."""
    with _loading:
        engine = _engine()
    if isinstance(engine, str):
        remedy = "allow this process executable memory" if "executable memory" in engine else "reinstall"
        raise PdcFilterError(f"the estimator could not be compiled ({engine}): {remedy}, or use --method hold")
    return engine


def is_ready() -> bool:
    """Whether `load` would be quick."""
    try:
        return bool(_engine.cache_info().currsize or stored_path())
    except _LLVM_ERRORS:
        return True  # it will fail at once


def stored_path() -> Path | None:
    """The file that holds the code for this source and this processor, if there is a sound one."""
    return next((path for folder in _folders() if _read(path := folder / _file_name())), None)


@cache
def processor() -> str:
    """The family to compile for. It is broad, so that an installation can be moved to another machine."""
    import llvmlite.binding as llvm

    if platform.machine().lower() not in ("x86_64", "amd64"):
        return "generic"
    features = llvm.get_host_cpu_features()
    return "x86-64-v3" if all(features.get(name) for name in _V3_FEATURES) else "x86-64-v2"


def target_machine() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "default" if processor() == "generic" else "static"
    return target.create_target_machine(cpu=processor(), opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


def link(code: bytes) -> Any:
    """An engine that holds this object file, ready to run for as long as it is kept."""
    import llvmlite.binding as llvm

    llvm.check_jit_execution()  # where memory may not be made executable, linking says nothing and the code crashes
    machine, module = target_machine(), llvm.parse_assembly("")
    module.triple = machine.triple
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def store(code: bytes) -> None:
    """Keep the code in the first folder that takes it. Other processes see the whole file or none."""
    for path in (folder / _file_name() for folder in _folders()):
        draft = path.with_suffix(f".{os.getpid()}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(path)
            for outdated in set(HERE.glob("kernels-*.bin")) - {path} if path.parent == HERE else ():
                outdated.unlink(missing_ok=True)
        except OSError:
            with suppress(OSError):
                draft.unlink()
        else:
            return


def _stored() -> bytes | None:
    path = stored_path()
    return _read(path) if path else None


def _read(path: Path) -> bytes | None:
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[_DIGEST_SIZE:]).digest() == content[:_DIGEST_SIZE]:
            return content[_DIGEST_SIZE:]
    return None


@cache
def _engine() -> Any:
    """The engine, or why there is none."""
    try:
        code = _stored() or _compile()
        return code if isinstance(code, str) else link(code)
    except _LLVM_ERRORS as error:
        return " ".join(f"{type(error).__name__}: {error}".split())


@cache
def _file_name() -> str:
    """Names the platform and all the source that the code can depend on."""
    digest = hashlib.sha256()
    shared = [HERE.parent / f"{name}.py" for name in _SHARED_MODULES]
    shared.append(Path(sttpwire.__file__).with_name("kernels.py"))
    for path in (*shared, *sorted(HERE.glob("*.py")), *sorted((HERE.parent / "online").rglob("*.py"))):
        with suppress(FileNotFoundError):
            digest.update(path.read_bytes())
    return f"kernels-{sys.platform}-{platform.machine()}-{processor()}-{digest.hexdigest()[:16]}.bin"


def _folders() -> list[Path]:
    """This one, then the user's own cache. Never a shared one: whoever can write there can run code here."""
    for name in ("CACHE_DIRECTORY", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        if Path(os.environ.get(name, "")).is_absolute():
            return [HERE, Path(os.environ[name], "pdc-filter")]
    with suppress(RuntimeError):  # a service account may have no home
        return [HERE, Path.home() / ".cache" / "pdc-filter"]
    return [HERE]


def _compile() -> bytes | str:
    """The code, or why there is none."""
    logging.getLogger(__name__).warning("compiling the estimator for this machine; that takes about a minute, once")
    # Numba optimises nothing itself: the compiler does that once, for all the kernels together.
    settings = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    settings["NUMBA_OPT"] = "0"
    # It must import what this process does. PYTHONPATH will not do: pip removes entries from it while it builds.
    script = f"import sys; sys.path[:] = sys.argv[1:]; from {__package__} import compiler; compiler.main()"
    command = [sys.executable, "-c", script, str(HERE.parents[2]), *map(str, sys.path)]
    try:
        done = subprocess.run(command, env=settings, capture_output=True, stdin=subprocess.DEVNULL)
    except OSError as error:
        return str(error)
    if done.returncode:
        return (done.stderr.decode(errors="replace").strip().splitlines() or [f"exit status {done.returncode}"])[-1]
    return done.stdout
