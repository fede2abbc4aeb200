"""Lets an install go without pyfuse3, which needs a compiler and the FUSE headers.

An extra can only add dependencies, and the plain install must be able to mount.
"""

import os
from typing import Any

from hatchling.metadata.plugin.interface import MetadataHookInterface


class DependenciesHook(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        wanted = os.environ.get("HRLZFS_NO_MOUNT", "") in ("", "0")
        metadata["dependencies"] = self.config["always"] + (self.config["mount"] if wanted else [])
