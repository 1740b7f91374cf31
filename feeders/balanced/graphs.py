"""Feeders to and from networkx."""

from typing import Any

import networkx as nx
import pandas as pd

from feeders.balanced.model import BalancedModel
from feeders.errors import InputError


def to_graph(feeder: BalancedModel) -> nx.DiGraph:
    """The graph from which `feeder_arguments` builds the same feeder."""
    graph = nx.DiGraph(name=feeder.name, slack_bus=feeder.slack_bus, v_slack_pu=feeder.v_slack_pu, notes=feeder.notes)
    graph.add_nodes_from(feeder.buses.to_dict("index").items())
    rows = feeder.branches.reset_index().to_dict("records")
    graph.add_edges_from((row.pop("from_bus"), row.pop("to_bus"), row) for row in rows)
    return graph


def feeder_arguments(graph: nx.Graph, **keywords: object) -> dict[str, Any]:
    """The arguments of `Feeder`. A keyword that is None falls back on the graph's attribute of that name."""
    if not isinstance(graph, nx.Graph):
        raise InputError(f"The graph must be a networkx graph, not a {type(graph).__name__}.")
    settings = {key: graph.graph[key] for key in (*keywords, "notes") if key in graph.graph}
    settings |= {key: value for key, value in keywords.items() if value is not None}
    edges = graph.edges(data=True) if graph.is_directed() else _away_from_slack(graph, settings.get("slack_bus"))
    branches = [{**columns, "from_bus": str(tail), "to_bus": str(head)} for tail, head, columns in edges]
    buses = [{**columns, "bus": str(node)} for node, columns in graph.nodes(data=True)]
    return {
        "branches": pd.DataFrame(branches or {"from_bus": [], "to_bus": [], "r_ohm": [], "x_ohm": []}),
        "buses": pd.DataFrame(buses),
        **settings,
    }


def _away_from_slack(graph: nx.Graph, slack_bus: object) -> list[tuple[Any, Any, dict[str, Any]]]:
    """networkx does not keep the direction in which an undirected edge was typed, and a transformer needs one."""
    if slack_bus is None:
        raise InputError("An undirected graph does not show which bus is the slack. Name it with slack_bus.")
    slack = next((node for node in graph if str(node) == str(slack_bus)), None)
    depth = {} if slack is None else nx.single_source_shortest_path_length(graph, slack)
    return [
        (one, other, columns) if depth.get(one, 0) <= depth.get(other, 0) else (other, one, columns)
        for one, other, columns in graph.edges(data=True)
    ]
