"""Puts the Rust sources, which lie outside this folder, into the wheel and the source archive."""

import runpy
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class RustSources(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        package = Path(self.root, "statefold")
        # A source archive has them already, and an editable install reads the checkout's.
        if (package / "rust").is_dir() or version == "editable":
            return
        checkout = Path(self.root).parent
        for name in runpy.run_path(str(package / "_sources.py"))["listed"](checkout):
            build_data["force_include"][str(checkout / name)] = f"statefold/rust/{name}"
