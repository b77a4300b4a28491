"""Track as a GraphML file. A directed graph holds signals, and an undirected one stations and sections."""

from __future__ import annotations

import io
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import networkx as nx
from defusedxml import DefusedXmlException, ElementTree

from marl_rail.assumptions import assume, name_unused
from marl_rail.errors import InputError, require
from marl_rail.formats.files.text import read_bytes
from marl_rail.railway.line import MAX_STATIONS

GRAPHML_SUFFIX = ".graphml"
MAX_BYTES = 20_000_000


def read_graphml(path: Path, in_seconds: bool) -> nx.Graph[Any]:
    """Read the graph, and name each attribute of its nodes and edges that has no effect."""
    graph = _parsed(path, read_bytes(path, MAX_BYTES))
    require(max(len(graph), graph.size()) <= MAX_STATIONS, f"{path}: more than {MAX_STATIONS:,} nodes or edges")
    nodes = [attributes for _, attributes in graph.nodes(data=True)]
    edges = [attributes for *_, attributes in graph.edges(data=True)]
    on_nodes = set() if graph.is_directed() else {"tracks"}
    on_edges = {"seconds", "seconds_back", "weight"} if graph.is_directed() and in_seconds else on_nodes
    if all("seconds" in attributes for attributes in edges):
        on_edges = on_edges - {"weight"}
    unused = _prepare(nodes, graph.graph["node_default"], on_nodes)
    label = _label(graph)
    name_unused(path, "node attribute", [key for key in unused if key != label], "Only a station's tracks count.")
    remedy = "Only a section's tracks count, or in a directed graph with timing: seconds, a track's seconds."
    unused = _prepare(edges, graph.graph["edge_default"], on_edges)
    name_unused(path, "edge attribute", [key for key in unused if key != "id"], remedy)
    if not label:
        return graph
    assume(path, f"each node is called by its {label}", "The ids are only numbers.", "Give the names as ids.")
    return nx.relabel_nodes(graph, {node: str(graph.nodes[node][label]) for node in graph})


def _parsed(path: Path, content: bytes) -> nx.Graph[Any]:
    try:
        # networkx would expand the entities and defaults of a document type, which can fill any memory.
        root = ElementTree.fromstring(content, forbid_dtd=True)
        count = len(root.findall("{*}graph"))
        require(count == 1, f"{path}: a layout is one graph, and this file has {count}")
        with warnings.catch_warnings(action="ignore"):  # of ports, and of keys without a type
            graph: nx.Graph[Any] = nx.read_graphml(io.BytesIO(content))
    except InputError:
        raise
    except DefusedXmlException:
        raise InputError(f"{path}: a DOCTYPE or an entity is not allowed; remove that declaration") from None
    except (ParseError, nx.NetworkXError, ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: not valid GraphML: {error}") from None
    return graph


def _prepare(members: list[dict[str, Any]], defaults: dict[str, Any], used: set[str]) -> list[str]:
    """Give the attributes that are `used` their defaults, and make numbers of them. Return the names of the others."""
    for attributes in members:
        for key in (key for key in used if key in attributes or key in defaults):
            attributes.setdefault(key, defaults.get(key))
            if isinstance(attributes[key], str):  # some tools write every value as text
                with suppress(ValueError):
                    attributes[key] = float(attributes[key])
    return sorted(set(defaults).union(*members) - used)


def _label(graph: nx.Graph[Any]) -> str | None:
    """Return the attribute that names all nodes apart, where their ids are such as a drawing tool gives."""
    if all(re.fullmatch(r"n?\d+", str(node)) for node in graph):
        for key in ("name", "label"):
            names = {str(attributes[key]) for attributes in graph.nodes.values() if attributes.get(key)}
            if len(names) == len(graph):
                return key
    return None
