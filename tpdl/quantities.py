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
        Quantity("tmax", "degC", (-100, 65), "daily maximum air temperature", "air_temperature"),
        Quantity("tmin", "degC", (-100, 65), "daily minimum air temperature", "air_temperature"),
        Quantity("dtr", "degC", (0, 60), "daily temperature range"),
        Quantity("dewpoint", "degC", (-110, 45), "dew point at 2 m", "dew_point_temperature"),
        # Models report humidity over ice, which passes 100 % in the cold.
        Quantity("rhum", "%", (0, 200), "relative humidity at 2 m", "relative_humidity"),
        Quantity("vap", "hPa", (0, 100), "vapour pressure", "water_vapor_partial_pressure_in_air"),
        Quantity("uwind", "m/s", (-120, 120), "eastward wind", "eastward_wind"),
        Quantity("vwind", "m/s", (-120, 120), "northward wind", "northward_wind"),
        Quantity(
            "srad",
            "W m-2",
            (0, 1600),
            "downward shortwave radiation",
            "surface_downwelling_shortwave_flux_in_air",
        ),
        Quantity(
            "lrad",
            "W m-2",
            (20, 750),
            "downward longwave radiation",
            "surface_downwelling_longwave_flux_in_air",
        ),
        Quantity("liquid", "%", (0, 100), "probability that precipitation is liquid"),
    )
}
