"""Work that ends the process it runs in. Workers import this module, so it imports little."""

import os
from dataclasses import dataclass
from pathlib import Path

from pandapower_impid import Posterior


@dataclass(frozen=True)
class Mortal(Posterior):
    """Dies on the feeder at `root_bus`: always, or only until the file `grave` exists."""

    root_bus: int = 0
    grave: str = ""

    def _regress(self, model, device):
        if model.feeder.root_bus == self.root_bus and not (self.grave and Path(self.grave).exists()):
            if self.grave:
                Path(self.grave).touch()
            os._exit(1)
        return super()._regress(model, device)


def doubled_but_for(fatal, items):
    return [os._exit(1) if item == fatal else 2 * item for item in items]
