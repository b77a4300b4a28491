"""Put a run's policy into models/, without what only `resume` needs.

python benchmarks/ship.py RUN NAME
"""

import sys
from dataclasses import replace
from pathlib import Path

from marl_rail.bundled import MODELS
from marl_rail.formats.checkpoint import FILE_NAME, write_checkpoint
from marl_rail.learners.registry import load_trained

if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    checkpoint = load_trained(Path(sys.argv[1])).slim_checkpoint()
    if checkpoint.algo.get("others"):  # those files are not shipped, so `init=` must not look for them
        checkpoint = replace(checkpoint, algo=checkpoint.algo | {"others": []})
    write_checkpoint(MODELS / sys.argv[2] / FILE_NAME, checkpoint)
