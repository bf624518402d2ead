"""A pandapower net as JSON, with every digit and column type."""

from typing import Any

from ...tables import Net
from .codec import decode, encode

# What a power flow leaves behind, and makes anew on its next run
CACHES = (
    *("_ppc", "_pd2ppc", "_is_elements", "_empty_res", "_options"),
    *("_isolated_buses", "_gen_order", "_fused_bb_switches", "_impedance_bb_switches"),
)


def encode_net(net: Net) -> dict[str, Any]:
    return {name: encode(entry) for name, entry in net.items() if not name.startswith(CACHES)}


def decode_net(stored: dict[str, Any]) -> Net:
    """A net stored under an older pandapower is converted, as `pandapower.from_json` would do."""
    import pandapower as pp
    from packaging.version import Version

    net = pp.create_empty_network(add_stdtypes=False)
    current = Version(net.format_version)
    net.update(decode(stored))
    if Version(str(net.format_version)) < current:
        pp.convert_format(net)
    return net
