"""Compiles the estimator's kernels at installation, so that no run has to. It needs no C compiler.

A wheel that holds the machine code is tagged for this platform, and for any Python 3, since the code calls none.
If compiling fails, the wheel is pure Python and still installs.
"""

import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

COMPILE = """
import os, sys
sys.path.insert(0, os.path.abspath("protocol"))
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.native import library
try:
    library.load()
except PdcFilterError as error:
    sys.exit(str(error))
sys.stdout.buffer.write(os.fsencode(library.stored_path() or ""))
"""


class CompileKernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        compiled = subprocess.run([sys.executable, "-c", COMPILE], cwd=self.root, stdout=subprocess.PIPE)
        if compiled.returncode or not compiled.stdout:
            self.app.display_warning(
                "The estimator was not compiled. Its first use will try again, and fall back on rotating hold."
            )
        elif version != "editable":
            kernels = Path(self.root, os.fsdecode(compiled.stdout))
            build_data["force_include"][str(kernels)] = f"pdc_filter/recovery/native/{kernels.name}"
            build_data["pure_python"] = False
            build_data["tag"] = f"py3-none-{re.sub(r'[-.]', '_', sysconfig.get_platform())}"
        if version == "editable":  # pip leaves this to the first run, which may be told to write no bytecode
            subprocess.run([sys.executable, "-m", "compileall", "-q", "pdc_filter", "protocol"], cwd=self.root)
