"""The unit of each parameter and map."""

_UNITS = {
    "A0": "arbitrary",
    "C": "arbitrary",
    "T2": "s",
    "tau": "s",
    "time": "s",
    "T2prime": "s^alpha",
    "rho": "1/s",
    "omega": "rad/s^alpha",
    "mse": "arbitrary^2",
}


def unit_of(name: str) -> str:
    """For a parameter, such as "rho", or a map, such as "tempered_rho_sd". "arbitrary" is the input's unit."""
    return _UNITS.get(name.removesuffix("_sd").rpartition("_")[2], "1")
