"""Build every ``_ext/NAME.pyx`` as ``pygeesel._ext.NAME``; the rest is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# Neither flag on floating point changes a result: they let loops with sqrt and selects vectorise.
UNIX_FLAGS = ["-g0", "-fno-math-errno", "-fno-trapping-math", "-Wno-psabi"]
# Distributions set -O2 in CFLAGS, which leaves most loops scalar; only -O0 is taken as meant.
if "-O0" not in os.environ.get("CFLAGS", "").split():
    UNIX_FLAGS.append("-O3")


class BuildKernels(build_ext):
    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def build_extensions(self) -> None:
        if self.compiler.compiler_type != "msvc":
            for extension in self.extensions:
                extension.extra_compile_args = UNIX_FLAGS
        super().build_extensions()


def kernels() -> list[Extension]:
    pattern = os.environ.get("PYGEESEL_BUILD_ONLY", "*")
    headers = [path.as_posix() for path in sorted(Path("_ext").glob("*.h"))]
    return [
        Extension(
            f"pygeesel._ext.{source.stem}",
            [source.as_posix()],
            include_dirs=["_ext"],
            depends=headers,
        )
        for source in sorted(Path("_ext").glob(f"{pattern}.pyx"))
    ]


setup(
    cmdclass={"build_ext": BuildKernels},
    ext_modules=cythonize(
        kernels(),
        build_dir="build",
        include_path=["_ext"],
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "initializedcheck": False,
            "cdivision": True,
        },
    ),
)
