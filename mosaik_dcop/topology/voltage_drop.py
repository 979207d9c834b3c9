"""LinDistFlow: the voltage drop along a radial feeder, without losses (Baran and Wu 1989).

Drops are of the squared voltage. Near 1 pu the voltage itself drops by half as much.
"""

from typing import Any


def squared_drop_pu(z_pu: Any, power_pu: Any) -> Any:
    """2(rP + xQ), for complex numbers or arrays of them."""
    return 2 * (z_pu * power_pu.conjugate()).real
