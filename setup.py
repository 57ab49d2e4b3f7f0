"""Builds the Cython extensions. RIGOR_CHECKED=1 adds bounds checks and AddressSanitizer."""

import os
import sys
from glob import glob
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

if sys.platform == "win32":
    sys.exit("rigor does not run on Windows itself; install it under WSL (run `wsl --install`)")

CHECKED = os.environ.get("RIGOR_CHECKED") == "1"
SANITIZE = ["-fsanitize=address", "-g"] if CHECKED else ["-g0"]

# cython_ext is installed as rigor.kernels, and `rigor witness` uses a copy of the referee.
# Python, Cython and mypy all find them through these links, which a source distribution lacks.
KERNELS, REFEREE = Path("rigor/kernels"), Path("rigor/referee")
for link, target in ((KERNELS, "../cython_ext"), (REFEREE, "../referee/rigor_referee")):
    if not link.is_dir():
        link.unlink(missing_ok=True)
        link.symlink_to(target)
SOURCES = [KERNELS.joinpath(*Path(name).parts[1:]) for name in sorted(glob("cython_ext/*/*.pyx"))]

extensions = [
    Extension(
        ".".join(source.with_suffix("").parts),
        [str(source)],
        include_dirs=[str(KERNELS / "rigorous"), str(KERNELS / "simulator")],
        depends=glob(f"{KERNELS}/*/*.h"),
        define_macros=[("RIGOR_DEFINE_LOOPS", None)] if source.stem == "backend" else [],
        extra_compile_args=[
            "-O2",
            "-ftree-vectorize",
            "-fno-fast-math",
            "-fno-math-errno",
            *SANITIZE,
        ],
        extra_link_args=SANITIZE,
    )
    for source in SOURCES
]

setup(
    packages=find_packages(include=["rigor*"]),
    package_data={
        "rigor": ["py.typed", "examples/*", "reporting/*.css", "reporting/*.js", "*/*.html"],
        "rigor.kernels": ["*/*.pyi", "*/*.pyx", "*/*.pxd", "*/*.h"],
    },
    include_package_data=False,
    options={"build_ext": {"parallel": os.cpu_count()}},
    ext_modules=cythonize(
        extensions,
        build_dir="build/checked" if CHECKED else "build/plain",
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "cdivision": True,
            "cpow": True,
            "auto_pickle": False,
        },
    ),
)
