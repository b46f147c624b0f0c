"""Adds the compiled kernels to a wheel. Where they cannot be compiled, it is built without them."""

import runpy
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class KernelsHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        compiler = runpy.run_path(str(Path(self.root, "deploy/compile_kernels.py")))
        self._scratch = tempfile.TemporaryDirectory()
        editable = version == "editable"
        destination = Path(self.root if editable else self._scratch.name)
        try:
            modules = compiler["compile_kernels"](destination)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"no compiled kernels, so the search will be slower: {error}")
            return
        if not editable:
            build_data["pure_python"] = False
            build_data["infer_tag"] = True
            for module in modules:
                build_data["force_include"][str(module)] = str(module.relative_to(destination))

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
