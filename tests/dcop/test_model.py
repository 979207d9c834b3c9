import itertools
import math
import random
import tracemalloc

import numpy as np
import pytest

from mosaik_dcop.agents import Links
from mosaik_dcop.dcop import Model, dpop
from mosaik_dcop.errors import InfeasibleError, InputError, TooLargeError

ENTRY_MIB = 8 / 2**20


def random_model(seed):
    """A model with every kind of constraint, its domains, and its cost function."""
    draw = random.Random(seed)
    model, domains, rules = Model(), {}, []
    owners = [f"a{draw.randrange(5)}" for _ in range(draw.randint(1, 7))]
    for number, owner in enumerate(owners):
        domains[f"x{number}"] = draw.sample(range(-2, 3), draw.choice([1, 2, 3, 3, 4]))
        model.variable(f"x{number}", domains[f"x{number}"], owner)
    witness = {name: draw.choice(domain) for name, domain in domains.items()}
    for _ in range(draw.randint(0, 9)):
        agent = draw.choice([None, draw.choice(owners)])
        if draw.random() < 0.25:
            scope = draw.sample(list(domains), draw.randint(1, len(domains)))
            terms = {name: draw.choice([1, 1, -1, -1, 2, -3, 0]) for name in scope}
            total = sum(terms[name] * witness[name] for name in scope) + (draw.random() < 0.1)
            model.balance(terms, total, agent)
            rules.append((scope, balance_rule(list(terms.values()), total)))
        else:
            scope = draw.sample(list(domains), draw.randint(1, min(2, len(domains))))
            table = {
                values: math.inf if draw.random() < 0.05 else draw.randint(-5, 20)
                for values in itertools.product(*(domains[name] for name in scope))
            }
            model.cost(scope, lambda *values, table=table: table[values], agent)
            rules.append((scope, table.get))

    def cost_of(values):
        return sum(rule(tuple(values[name] for name in scope)) for scope, rule in rules)

    return model, domains, cost_of


def balance_rule(coefficients, total):
    return lambda values: 0 if np.dot(coefficients, values) == total else math.inf


def clique(size, values):
    model, draw = Model(), np.random.default_rng(size)
    names = [model.variable(f"x{number}", range(values)) for number in range(size)]
    for pair in itertools.combinations(names, 2):
        model.cost(pair, draw.integers(0, 100, (values, values)))
    return model


@pytest.mark.parametrize("seeds", [range(start, start + 50) for start in range(0, 200, 50)])
def test_every_algorithm_equals_brute_force(seeds):
    for seed in seeds:
        model, domains, cost_of = random_model(seed)
        least = min(
            cost_of(dict(zip(domains, values, strict=True)))
            for values in itertools.product(*domains.values())
        )
        for options in (
            {"algorithm": "dpop"},
            {"algorithm": "textbook-dpop"},
            {"algorithm": "mb-dpop", "memory_limit_mib": 25 * ENTRY_MIB},
        ):
            if least == math.inf:
                with pytest.raises(InfeasibleError):
                    model.solve(**options)
                continue
            result = model.solve(**options)
            assert result.cost == cost_of(result.values) == least, (seed, options)
            assert all(result.values[name] in domains[name] for name in domains)
        assert least == math.inf or result.largest_table_entries <= 25


def test_tables_that_were_dropped_are_computed_again(monkeypatch):
    kept = [clique(6, 3).solve(), clique(6, 3).solve(memory_limit_mib=30 * ENTRY_MIB)]
    monkeypatch.setattr(dpop, "_SMALL_ENTRIES", 0)
    dropped = [clique(6, 3).solve(), clique(6, 3).solve(memory_limit_mib=30 * ENTRY_MIB)]
    assert len({result.cost for result in kept + dropped}) == 1
    assert dropped[0].values == kept[0].values
    assert dropped[0].traffic.messages > kept[0].traffic.messages


def test_conditioning_trades_memory_for_messages():
    model = clique(7, 8)
    free = model.solve(algorithm="dpop")
    tracemalloc.start()
    bounded = model.solve(memory_limit_mib=0.25)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert bounded.cost == free.cost
    assert free.largest_table_entries == 8**7
    assert bounded.largest_table_entries == 8**5
    assert peak_bytes < 7 * 2 * 0.25 * 2**20  # two tables an agent; DPOP needs 16 MiB for one
    assert bounded.traffic.messages > free.traffic.messages


@pytest.mark.parametrize(
    ("algorithm", "cause"), [("dpop", "table of 7.63e\\+06 MiB"), ("mb-dpop", "max_operations")]
)
def test_a_hopeless_model_is_refused_before_any_table_is_built(algorithm, cause):
    with pytest.raises(TooLargeError, match=cause):
        clique(4, 1000).solve(algorithm=algorithm)


def test_a_balance_over_many_variables_is_never_tabulated():
    model = Model()
    names = [model.variable(f"x{number}", range(50), "one") for number in range(40)]
    for name in names:
        model.cost(name, lambda value: value**2)
    model.balance(dict.fromkeys(names, 1), total=1000)
    result = model.solve()
    assert set(result.values.values()) == {25}
    assert result.largest_table_entries <= 1001
    with pytest.raises(TooLargeError):
        model.solve(algorithm="textbook-dpop")


def test_values_need_not_be_numbers_and_slow_links_change_nothing():
    model = Model()
    for name in "abc":
        model.variable(name, ["red", "green", "blue"])
        model.cost(name, {"a": [0, 5, 5], "b": [0, 1, 5], "c": [0, 1, 2]}[name])
    for pair in itertools.combinations("abc", 2):
        model.require(pair, lambda one, other: one != other)
    result = model.solve(Links(latency_s=0.01, jitter_s=0.05, loss=0.3))
    assert (result.values, result.cost) == ({"a": "red", "b": "green", "c": "blue"}, 3)
    assert result.traffic.elapsed_s > 0


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m: m.variable("level", [1]), "exists already"),
        (lambda m: m.variable("x", []), "empty"),
        (lambda m: m.variable("x", [1, 1]), "twice"),
        (lambda m: m.cost("levle", abs), "Did you mean 'level'"),
        (lambda m: m.cost("level", [1, 2]), r"\(2,\), not \(3,\)"),
        (lambda m: m.cost("level", lambda _: math.nan), "NaN"),
        (lambda m: m.cost("level", abs, agent="tnak"), "Did you mean 'tank'"),
        (lambda m: m.balance({"level": 0.5}), "must be integers"),
        (lambda m: m.balance({m.variable("x", [0.5]): 1}), "only integers"),
        (lambda m: m.solve(algorithm="adopt"), "algorithm"),
    ],
)
def test_mistakes_are_named(mistake, message):
    model = Model()
    model.variable("level", range(3), agent="tank")
    with pytest.raises(InputError, match=message):
        mistake(model)
        model.solve()


def test_a_chain_of_switches_between_two_terms_does_not_join_their_tables():
    model = Model()
    for side in ("left", "right"):
        flow = model.variable(f"{side} flow", range(200), agent="hub")
        switch = model.variable(f"{side} switch", [0, 1], agent="hub")
        model.cost([switch, flow], lambda closed, mw: (mw - 70) ** 2 if closed else 1000 + mw)
    model.require(["left switch", "right switch"], lambda left, right: left == right)
    model.balance({"left flow": 1, "right flow": 1}, total=150)
    result = model.solve()
    assert result.cost == 5**2 + 5**2
    assert result.largest_table_entries <= 4 * 200
