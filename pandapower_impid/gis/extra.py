"""What reading and writing layers have in common: the optional dependency, and coordinate reference systems."""

from typing import Any

from ..findings import refusal


def require_geopandas() -> None:
    try:
        import geopandas  # noqa: F401
    except ImportError as error:
        message = 'GIS layers need geopandas. Install the extra gis: pip install ".[gis]", or pip install geopandas.'
        raise refusal("missing_extra", message) from error


def parse_crs(crs: Any) -> Any:
    """A `pyproj.CRS` that places coordinates on the earth."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        parsed = CRS.from_user_input(crs)
    except CRSError as error:
        raise refusal("bad_option", f"crs={crs!r} is not known. Give a code such as 'EPSG:25832'.") from error
    if not (parsed.is_geographic or parsed.is_projected):
        raise refusal("bad_option", f"crs={crs!r} is neither geographic nor projected. Give one that is.")
    return parsed
