"""Compiles the modules that import from `streamfuse.compiled`.

Hatchling calls this for a wheel and for an editable install. Run it as a script after a change to
such a module. The binaries are put beside their sources, where Python prefers them.
"""

import os
import re
import shutil
import sys
import sysconfig
from pathlib import Path
from typing import Any

from Cython.Build import cythonize
from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from setuptools import Distribution, Extension
from setuptools.errors import CCompilerError, PlatformError

_IMPORT = re.compile(r"^from streamfuse\.compiled import (\([^)]*\)|.*)$", re.MULTILINE)
_CONSTANT = re.compile(r"^(_[A-Z_]+): (float|Int) = ([^#\n]+)", re.MULTILINE)
_SHARED = "streamfuse._arrays_in_c"  # Cython's own code for arrays, which is compiled only once
_SUFFIX = sysconfig.get_config_var("EXT_SUFFIX")
_DIRECTIVES = {"language_level": 3, "infer_types": True, "cpow": True}
# Without fused multiply-adds, a loop rounds as its Python source does.
_FLAGS = [] if os.name == "nt" else ["-O2", "-g0", "-ffp-contract=off"]


def _in_c(source: str) -> str:
    """The source with Cython's own words, line for line, so that tracebacks stay right."""

    def imported(found: re.Match[str]) -> str:
        names = ", ".join(name for name in re.findall(r"\w+", found[1]) if name != "local")
        line = f"import cython; from cython.cimports.streamfuse.compiled import {names}"
        return line + "\n" * found[0].count("\n")

    def declared(found: re.Match[str]) -> str:
        kind = "cython.double" if found[2] == "float" else "cython.longlong"
        return f"{found[1]} = cython.declare({kind}, {found[3]})"

    source = _CONSTANT.sub(declared, _IMPORT.sub(imported, source))
    return source.replace("@local\n", "@cython.cfunc\n")


def _write(path: Path, text: str) -> None:
    """An unchanged file keeps its time, so it is not compiled again."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists() or path.read_text("utf-8") != text:
        path.write_text(text, "utf-8")


def compile_kernels(root: Path) -> list[Path]:
    """Returns the binaries, relative to the root. Raises if there is no working C compiler."""
    work, modules = root / "build" / f"kernels{_SUFFIX}", []
    for name in ("__init__.py", "compiled.pxd"):
        _write(work / "streamfuse" / name, (root / "streamfuse" / name).read_text("utf-8"))
    for path in sorted(root.glob("streamfuse/**/*.py")):
        if _IMPORT.search(text := path.read_text("utf-8")):
            source = path.relative_to(root)
            _write(work / source, _in_c(text))
            modules.append((".".join(source.with_suffix("").parts), source))
    modules.append((_SHARED, Path(*_SHARED.split(".")).with_suffix(".c")))
    binaries = [source.with_suffix(_SUFFIX) for _, source in modules]
    for binary in root.glob(f"streamfuse/**/*{_SUFFIX}"):
        binary.unlink()  # lest one outlive its source, or a build that fails

    before = Path.cwd()
    os.chdir(work)  # so that tracebacks name each file from the root
    try:
        extensions = cythonize(
            [Extension(name, [str(path)], extra_compile_args=_FLAGS) for name, path in modules],
            compiler_directives=_DIRECTIVES,
            shared_utility_qualified_name=_SHARED,
            quiet=True,
        )
        command = Distribution({"ext_modules": extensions}).get_command_obj("build_ext")
        command.build_lib, command.build_temp, command.parallel = "lib", "objects", os.cpu_count()
        command.ensure_finalized()
        command.run()
    finally:
        os.chdir(before)
    for binary in binaries:
        shutil.copy(work / "lib" / binary, root / binary)
    return binaries


class Hook(BuildHookInterface):
    """Without a compiler the package is built all the same, and says so when it is used."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        try:
            binaries = compile_kernels(Path(self.root))
        except (CCompilerError, PlatformError) as error:
            self.app.display_warning(f"streamfuse's loops could not be compiled: {error}")
            return
        build_data["pure_python"], build_data["infer_tag"] = False, True
        build_data["artifacts"] += [binary.as_posix() for binary in binaries]


if __name__ == "__main__":
    compile_kernels(Path(sys.argv[0]).resolve().parents[1])
