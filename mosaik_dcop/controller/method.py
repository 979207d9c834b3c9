"""The interface that every control method implements."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mosaik_dcop.agents import Links, Traffic
from mosaik_dcop.protocol import Economics, GridModel, Observation, Plan
from mosaik_dcop.reduction.network import Network
from mosaik_dcop.reduction.reduce import reduce_grid


@dataclass(frozen=True, eq=False)
class Situation:
    """What one group of agents has to decide on. The controller passes it to `Method.propose`.

    Attributes:
        model: The grid's fixed data: buses, branches, switches, loads, infeeds and sources.
        observation: This step's conditions, the plan in force, and its power flow.
        scope: Per bus, whether this group decides on it. Agents that cannot reach each other form
            separate groups, and each is asked on its own.
        links: The communication network between the agents. Internal.
        reserve: The share of each source's rating to hold back, from 0 up to 1.
    """

    model: GridModel
    observation: Observation
    scope: np.ndarray
    links: Links
    reserve: float

    @cached_property
    def network(self) -> Network:
        """The reduced network of the buses in `scope` that no fault has hit. Internal."""
        return reduce_grid(self.model, self.observation, self.scope, self.reserve)


@dataclass(frozen=True, eq=False)
class Proposal:
    """A plan for the grid to try, and what the decision log records with it.

    Args:
        plan: The switch states, load shares and set-points. None if the method has no plan.
        objective: The plan's value in the method's own model and units. It is only logged.
        bound: The best value that any plan can have in that model. It is only logged.
        traffic: The messages that making the plan took. Internal.
        note: A remark for the log, such as why there is no plan.
        economics: The cost, utility and prices of a dispatch. Internal.
    """

    plan: Plan | None
    objective: float = math.nan
    bound: float = math.nan
    traffic: Traffic = field(default_factory=Traffic)
    note: str = ""
    economics: Economics | None = None


class Method(ABC):
    """The base of every control method: subclass it, and write `propose`.

    The controller has each proposed plan tried on the AC power flow, and applies the best that
    keeps the limits.
    """

    distributed = True
    """False for a central method, which the agents' links do not affect. The decision log says
    that agents decided if this is True, and takes the method's word for it."""
    forecast_s: tuple[float, ...] = ()
    """The offsets from now, in seconds, at which `observation.forecast` gives the conditions."""

    def __init__(self, model: GridModel, settings: Any) -> None:
        """Set the method up, once a run.

        Args:
            model: The grid's fixed data, kept as `self.model`.
            settings: The scenario's `controller` section, kept as `self.settings`. A method of
                your own finds its keys in `settings.options`.

        Raises:
            InputError: A subclass raises it for a grid that it cannot handle.
        """
        self.model = model
        self.settings = settings

    def is_due(self, observation: Observation) -> bool:
        """Ask for a decision in a step in which nothing else calls for a new plan.

        Args:
            observation: This step's conditions, the plan in force, and its power flow.

        Returns:
            True to have `propose` called in this step. The default is False.
        """
        return False

    @abstractmethod
    def propose(self, situation: Situation) -> Generator[Proposal, Observation, None]:
        """Propose plans one by one, and learn from the power flow of each.

        The controller closes the generator after `controller.max_rounds` proposals. A plan with a
        wrong length or value ends the run with an `InputError`.

        Args:
            situation: The grid, its present state, and the buses to decide on.

        Yields:
            A `Proposal`. The `yield` returns the grid's `Observation` under that plan, whose
            `accepted` and `objections` say whether it keeps the limits.
        """
