"""Random small tables, with rows left out in every way, against a GLM on rows filtered by hand."""

import warnings

import numpy as np
import pandas as pd

from dcnet import DCCoxNetwork, InputError
from tests.oracle import independent_columns, poisson

N_NODES, N_DRAWS = 8, 300
KEYS = ["sender", "receiver", "time"]


def cells(rng, n_steps, undirected):
    """Every pair in every year, with a covariate of each and one of the pair alone."""
    i, j, t = (axis.ravel() for axis in np.indices((N_NODES, N_NODES, n_steps)))
    grid = pd.DataFrame({"sender": i, "receiver": j, "time": 2000 + t})
    grid["fixed"], grid["x"] = rng.normal(size=(N_NODES,) * 2)[i, j], rng.normal(size=len(i))
    grid["u"] = rng.random(len(i))
    return grid[i < j if undirected else i != j].reset_index(drop=True)


def draw(rng):
    """The arguments of a model, the rows of its GLM, and whether the tables show what they are."""
    shape = rng.choice(
        ["panel", "cross-section", "events", "counted events"], p=[0.5, 0.15, 0.2, 0.15]
    )
    is_list, undirected = "events" in shape, rng.random() < 0.3
    n_steps = 1 if shape == "cross-section" else 5
    grid = cells(rng, n_steps, undirected)
    options = {"network": "undirected" if undirected else "directed", "missing": "drop"}
    options |= {"time_step": 1} if n_steps == 1 else {}
    covariates = rng.choice(["by pair", "by step"] if is_list else ["by pair", "by step", "same"])
    if covariates == "by pair":
        grid["x"] = grid["fixed"]
    grid["y"] = rng.poisson(np.exp((0.8 if is_list else 1.5) + 0.4 * grid["x"]))
    if not is_list and rng.random() < 0.3:
        grid["y"] = grid["y"] * rng.gamma(5, size=len(grid)) + rng.choice([0, 0.1])
    if undirected:  # a pair's order changes between the years
        flips = rng.random(len(grid)) < 0.5
        grid.loc[flips, KEYS[:2]] = grid.loc[flips, KEYS[1::-1]].to_numpy()
    if n_steps > 1 and rng.random() < 0.3:
        starts = np.array([2002, 2001] + [2000] * (N_NODES - 2))
        nodes = pd.DataFrame({"node": range(N_NODES), "start": starts})
        options |= {"nodes": nodes, "spells": ("start", None)}
        grid = grid[grid["time"] >= np.maximum(starts[grid["sender"]], starts[grid["receiver"]])]
    if n_steps > 1 and rng.random() < 0.2:
        grid, options["empty_steps"] = grid[grid["time"] != 2003], "unobserved"
    is_clear = True
    if rng.random() < 0.3:  # absent rows: not at risk if the dyads say so, and otherwise zeros
        if covariates != "by pair":
            grid, options["risk_set"] = grid[rng.random(len(grid)) < 0.85], "dyads"
        elif not is_list:
            is_clear = False
    pair = grid[KEYS[:2]].min(axis=1) * N_NODES + grid[KEYS[:2]].max(axis=1)
    pair = pair if undirected else grid["sender"] * N_NODES + grid["receiver"]
    if rng.random() < 0.3:
        lost = rng.random(N_NODES**2)[pair] if covariates == "by pair" else rng.random(len(grid))
        grid = grid.assign(x=grid["x"].mask(lost < 0.1))
    dyads = (
        grid[~pair.duplicated()][[*KEYS[:2], "x"]]
        if covariates == "by pair"
        else grid[[*KEYS, "x"]]
    )

    data = grid if is_clear else grid[(grid["y"] > 0) | (rng.random(len(grid)) < 0.5)]
    if is_list:
        data = grid.loc[grid.index.repeat(grid["y"])].assign(y=1.0)
        data["u"] = rng.random(len(data))
        if shape == "counted events":
            data["y"] = rng.integers(1, 4, len(data))
    options["counts"] = None if shape == "events" else "y"
    if rng.random() < 0.4:
        name = "time" if shape == "events" else "y"
        data = data.assign(**{name: data[name].mask(rng.random(len(data)) < 0.1)})
    queries = [None, "u < 0.7", "sender != 3 and receiver != 3", "time >= 2001 & u > 0.2"]
    query = rng.choice(queries[: 3 + (n_steps > 1)])
    kept = data.dropna(subset=["y", "time"]).query(query or "y >= 0")

    rows = grid.assign(y=kept["y"].groupby(level=0).sum())
    if not is_list:
        rows = rows.drop(data.index.difference(kept.index))
    rows = rows.fillna({"y": 0}).dropna()
    window = (2001, 2002) if n_steps > 1 and rng.random() < 0.3 else None
    rows = rows[rows["time"].between(*(window or (kept["time"].min(), kept["time"].max())))]

    data = data.sample(frac=1, random_state=rng).reset_index(drop=True)
    if covariates == "same":
        dyads = [data, data.copy(), data[::-1]][rng.integers(3)]
    subset = data.eval(query).to_numpy() if query and rng.random() < 0.5 else query
    return (
        options | {"data": data, "dyads": dyads, "subset": subset, "window": window},
        rows,
        is_clear,
    )


def glm(rows, undirected):
    """The coefficient of x. Nodes without events have no finite effect, and carry nothing."""
    sender, receiver = (np.eye(N_NODES)[rows[end]] for end in KEYS[:2])
    ends = sender + receiver if undirected else np.hstack([sender, receiver])
    y = rows["y"].to_numpy(float)
    live = ~ends[:, y @ ends == 0].any(axis=1)
    x = np.column_stack([rows["x"][live], ends[live][:, independent_columns(ends[live])]])
    return poisson(y[live], x, np.zeros(len(x)))[0]


def estimate(options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return DCCoxNetwork.from_formula("~ x", **options).fit(1, np.inf).params.iloc[0, 0]


def check(seed):
    """Whether the draw was answered without help. A refusal must name the keyword that helps."""
    options, rows, is_clear = draw(np.random.default_rng(seed))
    try:
        found, answered = estimate(options), True
    except InputError as error:
        assert not is_clear and 'rows="panel"' in str(error), f"seed {seed}: {error}"
        found, answered = estimate(options | {"rows": "panel"}), False
    wanted = glm(rows, options["network"] == "undirected")
    assert abs(found - wanted) < 1e-5, f"seed {seed}: {found} for {wanted}"
    return answered


def test_every_draw_equals_the_glm_or_names_the_keyword():
    assert np.mean([check(seed) for seed in range(N_DRAWS)]) > 0.9
