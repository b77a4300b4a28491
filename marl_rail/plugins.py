"""Observations, policies, networks, rewards, learners and callbacks by name. Ours and a user's are registered alike."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Generic, TypeVar

from marl_rail.errors import InputError, require
from marl_rail.kind_registry import kind_choices

Entry = TypeVar("Entry")


# The built-in names that were there before a user could choose them. No name is ever added.
RESERVED = {
    "env": "circuits corridors generated generated_grid junctions line120 line60 short_corridors station station_both "
    "station_grid station_grid_both station_grid_mirror station_mirror station_seconds toy",
    "obs": "flatland image local meet routes traffic vector",
    "algo": "actor_critic central dispatcher dqn imitation policy_search ppo q_table sarsa",
    "algo.network": "layers",
    "policy": "exact first_come forced_wait general greedy line mcts path_to_destination random safe search station "
    "tah_cf tah_fp",
    "reward": "arrival counterfactual delay flatland paper",
    "callbacks": "",
}


def is_reserved(key: str, name: str) -> bool:
    """Tell whether `key=name` always means the built-in choice.

    Under any other name, a user's plug-in, run or folder wins over ours, since the user may have had the name first.
    """
    return name in RESERVED[key].split()


class Registry(Generic[Entry]):
    """The choices for one key of the commands, such as `obs`: those of the core, of the kinds, and of plug-ins.

    `on_demand` names the module that registers each of the core's entries that are imported only when needed.
    """

    def __init__(self, key: str, on_demand: Mapping[str, str] | None = None) -> None:
        self.key = key
        self._on_demand = dict(on_demand or {})
        self._entries: dict[str, Entry] = {}
        self._modules: dict[str, str] = {}  # of the entries that are plug-ins

    def add(self, name: str, entry: Entry, maker: object) -> None:
        """Register an entry. The module of `maker` tells whether it is built in or a plug-in."""
        require(isinstance(name, str) and name, f"a plug-in's name is a word, not {name!r}")
        module = str(getattr(getattr(maker, "func", maker), "__module__", ""))
        if not module.startswith("marl_rail."):
            require(not is_reserved(self.key, name), f"{self.key}={name} is built in; choose another name")
            self._modules[name] = module
        elif name in self._modules:
            return  # a built-in one that is imported late leaves the plug-in its name
        self._entries[name] = entry

    def _lazy_modules(self) -> dict[str, str]:
        """Return the module that registers each entry of the kinds, and each of `on_demand`."""
        choices = ((*choice.split("="), module) for choice, (module, _) in kind_choices().items())
        return self._on_demand | {name: module for key, name, module in choices if key == self.key}

    def is_loaded(self, name: str) -> bool:
        """Tell whether an entry of this name is known without asking the kinds, which would import them."""
        return name in self._entries or name in self._on_demand

    def names(self) -> list[str]:
        return list(dict.fromkeys([*self._on_demand, *self._entries, *self._lazy_modules()]))

    def require(self, name: str) -> None:
        """Raise InputError unless there is an entry of this name."""
        if not (isinstance(name, str) and self.is_loaded(name)) and name not in self.names():
            choices = ", ".join(self.names())
            raise InputError(f"{self.key}={name} is unknown; choose from {choices}, or load a plug-in with plugins=")

    def __getitem__(self, name: str) -> Entry:
        self.require(name)
        if name not in self._entries:
            importlib.import_module(self._on_demand.get(name) or self._lazy_modules()[name])
        return self._entries[name]

    def needed_for(self, name: str) -> dict[str, str]:
        """Return what a checkpoint notes of an entry: the choice and its module, or nothing if it is built in."""
        return {f"{self.key}={name}": self._modules[name]} if self._modules.get(name) else {}

    def require_plugin(self, name: str, needs: Mapping[str, str]) -> None:
        """Raise InputError if a checkpoint `needs` a plug-in of this name that is not loaded.

        The message only names the module: a checkpoint never makes us import anything.
        """
        module = needs.get(f"{self.key}={name}")
        if module and name not in self.names():
            advice = f"add plugins=[{module}], or import {module} first"
            if module == "__main__":
                advice = "register it first, as the script that trained it did"
            raise InputError(f"it needs the plug-in {self.key}={name}; {advice}")


def call_with(factory: Callable[..., Entry], *arguments: Any, **offered: Any) -> Entry:
    """Call the factory with `arguments`, and with those keywords of `offered` that it names."""
    return factory(*arguments, **{key: value for key, value in offered.items() if asks_for(factory, key)})


def asks_for(factory: Callable[..., Any], key: str) -> bool:
    """Tell whether the factory has a parameter of this name."""
    return key in inspect.signature(factory).parameters


def located(plugins: Iterable[str]) -> list[str]:
    """Return the plug-ins with each file as an absolute path, which holds in any folder."""
    return [str(Path(name).expanduser().resolve()) if name.endswith(".py") else name for name in plugins]


def import_plugins(plugins: Iterable[str]) -> None:
    """Import plug-ins, each given as the name of a module or the path of a .py file."""
    for plugin in located(plugins):
        try:
            if plugin.endswith(".py"):
                _import_file(Path(plugin))
            else:
                named = all(part.isidentifier() for part in plugin.split("."))
                require(named, f"plugins takes names of modules or paths of .py files, not {plugin}")
                importlib.import_module(plugin)
        except ImportError as error:
            raise InputError(f"plugins: {error}") from None


def _import_file(path: Path) -> None:
    require(path.is_file(), f"plugins: there is no file {path}")
    require(path.stem.isidentifier(), f"plugins: {path.name} is no name that Python can import; rename it")
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # last, so that the files beside it hide no library
    importlib.invalidate_caches()
    found = importlib.util.find_spec(path.stem)
    same = found and found.origin and Path(found.origin).resolve() == path
    require(same, f"plugins: another module is already called {path.stem}; rename {path}")
    importlib.import_module(path.stem)
