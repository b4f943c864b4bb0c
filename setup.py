"""Build every ``_ext/NAME.pyx`` as ``pygeesel._ext.NAME``; the rest is in pyproject.toml."""

import os
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# Cython's support for memory views is most of a kernel's C, so it is compiled once, as this module.
SHARED = "pygeesel._ext._cyutility"
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
}
# Neither flag on floating point changes a result: they let loops with sqrt and selects vectorise.
UNIX_FLAGS = ["-g0", "-fno-math-errno", "-fno-trapping-math", "-Wno-psabi"]
# Distributions set -O2 in CFLAGS, which leaves most loops scalar; only -O0 is taken as meant.
if "-O0" not in os.environ.get("CFLAGS", "").split():
    UNIX_FLAGS.append("-O3")


class BuildKernels(build_ext):
    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or min(os.cpu_count() or 1, len(self.extensions))

    def build_extensions(self) -> None:
        from Cython.Build import cythonize

        translated = cythonize(
            self.extensions,
            build_dir="build",
            include_path=["_ext"],
            compiler_directives=DIRECTIVES,
            shared_utility_qualified_name=SHARED,
            nthreads=self.parallel if self.parallel > 1 else 0,
        )
        sources = {extension.name: extension.sources for extension in translated}
        for extension in self.extensions:
            extension.sources = sources[extension.name]
            if self.compiler.compiler_type != "msvc":
                extension.extra_compile_args = UNIX_FLAGS
        super().build_extensions()


def kernels() -> list[Extension]:
    pattern = os.environ.get("PYGEESEL_BUILD_ONLY", "*")
    headers = [path.as_posix() for path in sorted(Path("_ext").glob("*.h"))]
    # The largest come first, so that no core is left with a long one at the end.
    sources = sorted(Path("_ext").glob(f"{pattern}.pyx"), key=lambda path: -path.stat().st_size)
    return [
        Extension(
            f"pygeesel._ext.{source.stem}",
            [source.as_posix()],
            include_dirs=["_ext"],
            depends=headers,
        )
        for source in sources
    ]


# On macOS and Windows, Cython's worker processes import this file again.
if __name__ == "__main__":
    setup(
        cmdclass={"build_ext": BuildKernels},
        ext_modules=[Extension(SHARED, ["_cyutility.c"]), *kernels()],
    )
