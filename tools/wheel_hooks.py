"""What building the package does besides copying files: choosing dependencies, and compiling."""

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
    """Leaves out pyfuse3 where it can't be compiled.

    An extra can only add dependencies, and the plain install must be able to mount.
    """

    def update(self, metadata: dict[str, Any]) -> None:
        choice = os.environ.get("HRLZFS_NO_MOUNT")
        wanted = choice == "0" if choice else _can_compile_pyfuse3()
        metadata["dependencies"] = self.config["always"] + (self.config["mount"] if wanted else [])


def _can_compile_pyfuse3() -> bool:
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    return (
        all(map(shutil.which, [compiler, "pkg-config"]))
        and Path(sysconfig.get_path("include"), "Python.h").exists()
        and subprocess.run(["pkg-config", "--exists", "fuse3"]).returncode == 0
    )


class KernelsHook(BuildHookInterface):
    """Puts the compiled kernels in the wheel. An editable install compiles its own."""

    def dependencies(self) -> list[str]:
        """Compiling imports the modules, and so what they import."""
        return self.metadata.hatch.metadata.hook_config["custom"]["always"]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._work = tempfile.TemporaryDirectory()
        if version == "editable":
            return
        sys.path.insert(0, self.root)
        # A wheel never has bounds checks, whatever its builder was debugging.
        os.environ.pop("NUMBA_BOUNDSCHECK", None)
        from hrlzfs._kernels.building import build_for_wheel
        from hrlzfs._kernels.loader import SHIPPED

        try:
            build_for_wheel(Path(self._work.name))
        except OSError as error:
            self.app.display_warning(f"No linker, so the first run will compile kernels: {error}")
            return
        place = os.path.relpath(SHIPPED, os.path.realpath(self.root))
        build_data["force_include"][self._work.name] = place
        build_data["pure_python"] = False
        # The library uses only the stable interfaces of Python and numpy.
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["tag"] = f"py3-none-{platform}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._work.cleanup()
