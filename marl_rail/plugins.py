"""Observations, policies, networks, rewards and learners by name. Ours and a user's are registered alike."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Generic, TypeVar

from marl_rail.errors import InputError, require

Entry = TypeVar("Entry")


class Registry(Generic[Entry]):
    """A registry holds the choices for one key of the commands, such as `obs`.

    `on_demand` names the module that registers each of those built-in entries that are imported only when needed.
    Those that are `newer` than a release are not reserved, as `add` explains.
    """

    def __init__(self, key: str, on_demand: Mapping[str, str] | None = None, newer: Iterable[str] = ()) -> None:
        self.key = key
        self._on_demand = dict(on_demand or {})
        self._entries: dict[str, Entry] = {}
        self._modules: dict[str, str] = {}
        self._reserved = set(self._on_demand) - set(newer)

    def add(self, name: str, entry: Entry, maker: object, reserve: bool = True) -> None:
        """Register an entry. The module of `maker` tells whether it is ours or a user's.

        A name of ours that came after a release is not reserved, since a user may already have it.
        """
        plain = isinstance(name, str) and name
        require(plain, f"a plug-in's name is a word, not {name!r}")
        module = str(getattr(getattr(maker, "func", maker), "__module__", ""))
        ours = module.startswith("marl_rail.")
        require(ours or name not in self._reserved, f"{self.key}={name} is built in; choose another name")
        self._entries[name] = entry
        self._modules[name] = "" if ours else module
        if ours and reserve:
            self._reserved.add(name)

    def names(self) -> list[str]:
        return list(dict.fromkeys([*self._on_demand, *self._entries]))

    def require(self, name: str) -> None:
        """Raise InputError unless there is an entry of this name."""
        if name not in self.names():
            choices = ", ".join(self.names())
            raise InputError(f"{self.key}={name} is unknown; choose from {choices}, or load a plug-in with plugins=")

    def __getitem__(self, name: str) -> Entry:
        self.require(name)
        if name not in self._entries:
            importlib.import_module(self._on_demand[name])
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
