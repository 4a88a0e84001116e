"""The package's own code as data: what its modules declare, and digests of what they import."""

import hashlib
import pkgutil
import re
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import stheta
from stheta.files import PACKAGE

# Parsing every module would add half a second to each start.
_STRING = "|".join(rf"{quote}(?:\\.|[^{quote}\\\n])*{quote}" for quote in "'\"")
_TEXT_OR_REMARK = re.compile(rf'^ *""".*?"""|({_STRING})|#[^\n]*', re.DOTALL | re.MULTILINE)
_IMPORT = re.compile(r"^ *from stheta([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def versions() -> dict[str, str]:
    libraries = ("numpy", "numba", "llvmlite", "sympy", "dask", "xarray", "zarr")
    return {"stheta": stheta.__version__, **{name: version(name) for name in libraries}}


def modules_of(package: str) -> list[Any]:
    found = pkgutil.iter_modules(import_module(package).__path__)
    return [import_module(f"{package}.{module.name}") for module in found]


def declared(package: str, name: str) -> list[Any]:
    """The value of this name in each module of the package that defines it."""
    return [getattr(module, name) for module in modules_of(package) if hasattr(module, name)]


@cache
def _code(path: Path) -> str:
    """Without comments, docstrings and blank lines."""
    text = path.read_text("utf-8")
    if path.suffix == ".py":
        text = _TEXT_OR_REMARK.sub(lambda match: match[1] or "", text)
    return "\n".join(filter(None, map(str.rstrip, text.splitlines())))


@cache
def _files(module: str) -> list[Path]:
    """A package stands for all that is in it, as its modules may be found and not imported."""
    path = PACKAGE.joinpath(*module.split("."))
    inside = path.rglob("*") if path.is_dir() else [path.with_suffix(".py")]
    return [each for each in inside if each.suffix in (".py", ".html") and each.is_file()]


@cache
def closure(*modules: str) -> frozenset[Path]:
    """The files of these modules, named within the package, and of all that they import."""
    found, waiting = set(), [path for module in modules for path in _files(module)]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            for source, names in _IMPORT.findall(_code(path)):
                for name in re.findall(r"\w+", names):
                    waiting += _files(f"{source}.{name}") or (_files(source) if source else [])
    return frozenset(found)


@cache
def code_digest(*modules: str, alone: str | None = None) -> str:
    """Of the modules with their imports, and of one more without its own."""
    paths = sorted({*closure(*modules), *(_files(alone) if alone else ())})
    return hashlib.sha256("\0".join(map(_code, paths)).encode()).hexdigest()[:16]
