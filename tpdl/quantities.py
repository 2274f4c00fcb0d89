"""Each physical quantity's unit inside tpdl, its possible range and its CF names."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Quantity:
    """A physical quantity.

    Attributes:
        bounds: Values outside are impossible on Earth, in `units`.
        multiplicative: Corrected by a ratio rather than by a difference.
    """

    name: str
    units: str
    bounds: tuple[float, float]
    long_name: str
    standard_name: str | None = None
    multiplicative: bool = False


QUANTITIES = {
    quantity.name: quantity
    for quantity in (
        Quantity("prcp", "mm/day", (0, 2500), "precipitation", "lwe_precipitation_rate", True),
        Quantity("temp", "degC", (-100, 65), "air temperature at 2 m", "air_temperature"),
        Quantity("shum", "g/kg", (0, 50), "specific humidity at 2 m", "specific_humidity"),
        Quantity("pres", "hPa", (250, 1100), "surface pressure", "surface_air_pressure"),
        Quantity("wind", "m/s", (0, 120), "wind speed", "wind_speed"),
        Quantity("elevation", "m", (-11000, 9000), "surface elevation", "surface_altitude"),
    )
}
