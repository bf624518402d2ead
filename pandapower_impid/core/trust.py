"""How far a feeder's estimate can be believed.

There are two claims. The impedances need the right powers and tree. The types need the lengths and the library too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from ..findings import Finding
from .estimate import Estimate
from .inference.fit import Fit
from .inference.held_out import HeldOut

SOUND, IMPEDANCES_ONLY, UNRELIABLE = "sound", "impedances only", "unreliable"

NO_ESTIMATE = "it has no estimate"
BEATEN = "a plain regression predicts its voltages better"
NO_FIT = "the fit does not explain its readings"
WRONG_UNIT = "its powers or its lengths seem to be in another unit"
WRONG_TREE = "its voltages do not follow the net as it is given"
WRONG_LENGTHS = "its lengths and its library contradict the readings"
WRONG_LIBRARY = "most of its lines fit no type in the library"

AID = 0.25  # of its resistance, the step between two sizes: a service with more before its meter would fit any library
LEAST_CHAINS = 3  # one or two lines outside the library say nothing of the others


@dataclass(frozen=True)
class Trust:
    verdict: str
    reason: str = ""

    @classmethod
    def of(cls, fit: Fit, estimate: Estimate, test: HeldOut, findings: Sequence[Finding], freed: bool) -> "Trust":
        """From the screening's and the method's `findings`. Lengths that spoilt the estimate were `freed`."""
        model, warned = fit.model, [finding for finding in findings if finding.severity != "info"]
        of_feeder = {finding.code for finding in warned if finding.buses == (model.feeder.root_bus,)}
        seen, chain = model.seen[model.feeder.chain], model.feeder.chain
        is_foreign, unaided = estimate.probability.sum(1) < 0.5, estimate.connection_ohm < AID * estimate.mean_ohm[:, 0]
        foreign, typed = (len(set(chain[seen & some])) for some in (is_foreign, ~is_foreign & unaided))
        # A pin that the readings contradict says nothing of the tree. Unless its line was freed, it bends the others
        lines = model.feeder.lines
        misfits = [set(finding.lines) for finding in warned if finding.code == "poor_fit"]
        of_pins = [own for own in misfits if own and own <= set(lines.label[lines.pinned])]
        bent = any(own & set(lines.label[~lines.unknown_length]) for own in of_pins)
        causes = {
            cls(UNRELIABLE, BEATEN): test.is_beaten,
            cls(UNRELIABLE, NO_FIT): estimate.fit is not None and not fit.is_sound,
            cls(UNRELIABLE, WRONG_UNIT): "scale_mismatch" in of_feeder,
            cls(IMPEDANCES_ONLY, WRONG_TREE): fit.departs_from_tree or len(misfits) > len(of_pins),
            cls(IMPEDANCES_ONLY, WRONG_LENGTHS): freed or bent or estimate.strained,
            cls(IMPEDANCES_ONLY, WRONG_LIBRARY): foreign >= LEAST_CHAINS and foreign > typed,
        }
        return next((trust for trust, holds in causes.items() if holds), cls(SOUND))

    @classmethod
    def worst(cls, each: Sequence["Trust"]) -> "Trust":
        return min(each, key=lambda trust: trust.rank)

    @property
    def rank(self) -> tuple[bool, ...]:
        """The lower, the worse."""
        return self.verdict == SOUND, self.verdict != UNRELIABLE, self.reason != BEATEN

    @property
    def consequence(self) -> str:
        if self.verdict == UNRELIABLE:
            return "Do not plan with its impedances. No line counts as identified, and no record as doubted."
        return "Its impedances hold within their ranges, but no line counts as identified, and no record as doubted."

    def findings(self, root_bus: int, earlier: Sequence[Finding]) -> list[Finding]:
        """A warning, unless an `earlier` one has given the cause."""
        codes = {finding.code for finding in earlier if finding.severity != "info"}
        if self.reason in ("", NO_FIT, WRONG_UNIT) or (self.reason == WRONG_TREE and "poor_fit" in codes):
            return []
        verdict = f"The verdict on the feeder at bus {root_bus} is '{self.verdict}': {self.reason}. {self.consequence}"
        if self.reason in (WRONG_LENGTHS, WRONG_LIBRARY):
            remedy = "Add the missing types, and check length_km and the unit of the powers."
            return [Finding("library_mismatch", "warning", f"{verdict} {remedy}", (root_bus,))]
        remedy = "Check how the lines are connected, which meter is on which bus, and the timing of the readings."
        return [Finding("poor_fit", "warning", f"{verdict} {remedy}", (root_bus,))]
