from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FORMAT1 = ROOT / "tests" / "format1"
RELEASE2 = ROOT / "tests" / "release2"
RELEASE3 = ROOT / "tests" / "release3"
