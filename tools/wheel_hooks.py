"""Hatch's hooks for building the package. They choose its dependencies and compile the kernels."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface


class DependenciesHook(MetadataHookInterface):
    """Leaves out pyfuse3 and trio where pyfuse3 can't be compiled, or as HRLZFS_NO_MOUNT says.

    An extra can't do this. It can only add dependencies, and the plain install must be able to
    mount.
    """

    def update(self, metadata: dict[str, Any]) -> None:
        choice = os.environ.get("HRLZFS_NO_MOUNT")
        includes_mount = choice == "0" if choice else _can_compile_pyfuse3()
        metadata["dependencies"] = list(self.config["always"])
        if includes_mount:
            metadata["dependencies"] += self.config["mount"]


def _can_compile_pyfuse3() -> bool:
    """Whether there are a C compiler, pkg-config, and the headers of Python and of FUSE 3."""
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    return (
        all(map(shutil.which, [compiler, "pkg-config"]))
        and Path(sysconfig.get_path("include"), "Python.h").exists()
        and subprocess.run(["pkg-config", "--exists", "fuse3"]).returncode == 0
    )


class KernelsHook(BuildHookInterface):
    """Puts the compiled kernels in the wheel. An editable install compiles them at first use."""

    def dependencies(self) -> list[str]:
        """The build needs the package's own dependencies, since compiling imports its modules."""
        return self.metadata.hatch.metadata.hook_config["custom"]["always"]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._library_folder = tempfile.TemporaryDirectory()
        if version == "editable":
            return
        sys.path.insert(0, self.root)
        # A wheel never has bounds checks, whatever its builder was debugging.
        os.environ.pop("NUMBA_BOUNDSCHECK", None)
        from hrlzfs._kernels.aot.building import build_for_wheel, untested_compiler
        from hrlzfs._kernels.aot.library import SHIPPED_FOLDER

        if untested := untested_compiler():
            self.app.display_warning(f"The wheel gets no compiled kernels: {untested} is untested")
            return
        try:
            build_for_wheel(Path(self._library_folder.name))
        except OSError as error:
            self.app.display_warning(f"No linker, so the first run will compile kernels: {error}")
            return
        folder_in_wheel = os.path.relpath(SHIPPED_FOLDER, os.path.realpath(self.root))
        build_data["force_include"][self._library_folder.name] = folder_in_wheel
        build_data["pure_python"] = False
        # The library uses only the stable interfaces of Python and numpy.
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["tag"] = f"py3-none-{platform}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._library_folder.cleanup()
