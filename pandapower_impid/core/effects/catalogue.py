"""The list of all effects, in the order of their parameters."""

from .bypass import BYPASS
from .connections import CONNECTIONS
from .daily_loads import DAILY_LOADS
from .drift import DRIFT
from .earthing import EARTHING
from .effect import Effect
from .power_gains import POWER_GAINS
from .told_voltages import TOLD_VOLTAGES
from .transformer_drops import TRANSFORMER_DROPS
from .unread_powers import UNREAD_POWERS
from .voltage_gains import VOLTAGE_GAINS

EFFECTS: tuple[Effect, ...] = (
    VOLTAGE_GAINS,
    DRIFT,
    POWER_GAINS,
    BYPASS,
    UNREAD_POWERS,
    DAILY_LOADS,
    TRANSFORMER_DROPS,
    EARTHING,
    CONNECTIONS,
    TOLD_VOLTAGES,
)
