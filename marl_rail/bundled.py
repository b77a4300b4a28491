"""Where the data folders are: inside the installed package, or beside it in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
_ROOT = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent

CONFIGS = _ROOT / "configs"
ENVS = _ROOT / "envs"
LAYOUTS = _ROOT / "layouts"
MODELS = _ROOT / "models"
