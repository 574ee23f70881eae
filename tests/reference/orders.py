"""From a sequence of states to plan JSON, so that the auditor can judge the oracle as it does the planner."""

import networkx as nx

from tests.reference.circuit import State


def actions_between(circuit, before, after):
    """Open, start forming units, close outwards from each source, pick up, and dispatch. Nothing stops."""
    actions = [{"device": name, "action": "open"} for name in sorted(before.closed - after.closed)]
    for name, pu in after.forming.items():
        if before.forming.get(name) != pu:
            verb = "dispatch" if name in before.forming else "start"
            actions.append({"device": name, "action": verb, "mode": "forming", "voltage_pu": pu})
    graph, closing = circuit.graph(after.closed), after.closed - before.closed
    roots = [circuit.block_of[name] for name in (*sorted(after.substations), *after.forming)]
    outwards = [name for _, _, name in nx.edge_bfs(graph, roots) if name in closing]
    actions += [{"device": name, "action": "close"} for name in [*outwards, *sorted(closing - {*outwards})]]
    for name, kva in after.following.items():
        if before.following.get(name) != kva:
            verb = "dispatch" if name in before.following else "start"
            actions.append(
                {"device": name, "action": verb, "mode": "following", "kw": kva.real, "kvar": kva.imag}
            )
    return actions


def plan_json(circuit, opening: State, states):
    steps = []
    for number, (before, state) in enumerate(zip([opening, *states], states, strict=False), 1):
        served = circuit.served(state)
        units = {name: {"mode": "forming", "voltage_pu": pu} for name, pu in state.forming.items()}
        units |= {n: {"mode": "following", "kw": s.real, "kvar": s.imag} for n, s in state.following.items()}
        steps.append(
            {
                "step": number,
                "restored_kw": sum(circuit.load_kw.get(name, 0) for name in sorted(served)),
                "actions": actions_between(circuit, before, state),
                "closed": sorted(state.closed & circuit.switches),
                "served": sorted(served),
                "taps": {},
                "generators": units,
            }
        )
    kwh = sum(step["restored_kw"] for step in steps) * circuit.site.control.step_s / 3600
    return {"version": 1, "site": circuit.site.name, "restored_kwh": kwh, "steps": steps}


def weighted_kwh(circuit, plan, steps):
    """The paper's objective (1) over so many steps. A plan that ends sooner stays as it ended."""
    kw = [
        sum(
            circuit.weight[name] * circuit.load_kw[name] for name in step["served"] if name in circuit.load_kw
        )
        for step in plan["steps"]
    ]
    return sum((kw + kw[-1:] * steps)[:steps]) * circuit.site.control.step_s / 3600
