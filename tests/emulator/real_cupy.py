"""Checks that need the real CuPy. Tests run them in a process that has no stand-in."""

import ast
import inspect
import io
import json
import pkgutil
import re
import sys
import types
from pathlib import Path

ARCHITECTURES = {12: ("sm_70", "sm_75"), 13: ("sm_75", "sm_120")}


def compile_all(architecture):
    """The compiler's log for each file. This relies on private names of CuPy."""
    from cupy._core.core import assemble_cupy_compiler_options
    from cupy.cuda.compiler import _NVRTCProgram

    from tensorsketch_gpu.backends.cuda.sources import signatures, source

    flags = ("-ftz=true", "--device-as-default-execution-space", "--ptxas-options=-v")
    options = (*assemble_cupy_compiler_options(()), *flags, f"-arch={architecture}")
    logs = {}
    for file in {signature.file for signature in signatures().values()}:
        names = [e for s in signatures().values() if s.file == file for e in s.expressions()]
        program = _NVRTCProgram(source(file), name_expressions=names, method="cubin")
        program.compile(options, log := io.StringIO())
        logs[file] = log.getvalue()
    return logs


def compile_faults(major=None):
    """Warnings, spills and missing kernels, on the oldest and newest cards of this NVRTC."""
    from cupy.cuda import nvrtc

    from tensorsketch_gpu.backends.cuda.sources import signatures

    found, count = (
        nvrtc.getVersion()[0],
        sum(len([*s.expressions()]) for s in signatures().values()),
    )
    faults = [] if int(major or found) == found else [f"NVRTC is of version {found}"]
    for architecture in ARCHITECTURES[found]:
        log = "\n".join(compile_all(architecture).values())
        lines = re.findall(r"(?im)^.*(?:warning|[1-9]\d* bytes spill).*$", log)
        lines = [line for line in lines if "are deprecated" not in line]  # said of sm_70 itself
        if not log.count("Compiling entry function") == count <= log.count("bytes spill stores"):
            lines.append("not every instantiation was compiled")
        faults += [f"{architecture}: {line}" for line in lines]
    return faults


def _keywords(function):
    try:
        named = inspect.signature(function).parameters
        return {
            name
            for name, p in named.items()
            if p.kind == p.POSITIONAL_OR_KEYWORD or p.kind == p.KEYWORD_ONLY
        }
    except (TypeError, ValueError):
        return set()


def _missing(path, ours, theirs):
    # Compiled functions state their signature at the top of their docstring.
    stated = re.findall(r"\w+", (theirs.__doc__ or "").strip().split("\n\n")[0])
    extra = _keywords(ours) - _keywords(theirs) - set(stated) - {"self"}
    return [f"{path}({name}=)" for name in sorted(extra) if not name.startswith("_")]


def _resolve(path):
    try:
        return pkgutil.resolve_name(path)
    except (AttributeError, ImportError):
        if not path.startswith("cupyx.scipy.linalg."):
            raise
    # That package imports only with cuBLAS installed, so its signatures are read from its source.
    name, folder = path.rpartition(".")[2], Path(pkgutil.resolve_name("cupyx.scipy").__path__[0])
    for file in (folder / "linalg").glob("*.py"):
        for node in ast.parse(file.read_text()).body:
            if isinstance(node, ast.FunctionDef) and node.name == name:
                return types.SimpleNamespace(__doc__=ast.unparse(node.args))
    raise AttributeError(path)


def differences(offered=None):
    """Names and keywords that the stand-in offers and CuPy lacks."""
    from .module import OFFERED

    found = []
    for path, ours in (offered or OFFERED).items():
        try:
            theirs = _resolve(path)
        except (AttributeError, ImportError):
            found.append(path)
            continue
        if not inspect.isclass(ours):
            found += _missing(path, ours, theirs) if callable(ours) else []
            continue
        found += _missing(path, ours, theirs) if path.startswith("cupy.Raw") else []
        for name, member in vars(ours).items():
            if not (callable(member) or isinstance(member, property) or name[0] != "_"):
                continue
            if not hasattr(theirs, name):
                found.append(f"{path}.{name}")
            elif callable(member) and name[0] != "_":
                found += _missing(f"{path}.{name}", member, getattr(theirs, name))
    return found


def planted_differences():
    offered = {"cupy.linalg.svdvals": abs, "cupy.linalg.pinv": lambda a, rtol: a}
    return differences(offered)


def main():
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
