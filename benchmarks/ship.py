"""Put a run's policy into models/, without what only `resume` needs.

python benchmarks/ship.py RUN NAME
"""

import sys
from dataclasses import replace
from pathlib import Path

from marl_rail.bundled import MODELS
from marl_rail.formats.checkpoint import FILE_NAME, read_checkpoint, write_checkpoint

if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    write_checkpoint(MODELS / sys.argv[2] / FILE_NAME, replace(read_checkpoint(Path(sys.argv[1])), training={}))
