"""Which process simulates a model."""

from jaxsir.methods.monte_carlo.processes.affine import AffineProcess
from jaxsir.methods.monte_carlo.processes.base import Plan
from jaxsir.methods.monte_carlo.processes.local import LocalProcess
from jaxsir.methods.monte_carlo.processes.multi_asset import MultiAssetProcess
from jaxsir.methods.monte_carlo.processes.stochastic_local import StochasticLocalProcess
from jaxsir.methods.monte_carlo.settings import Request, Settings
from jaxsir.methods.monte_carlo.timeline import Curves, Timeline
from jaxsir.methods.system import System
from jaxsir.models.base import Model
from jaxsir.models.component import Part
from jaxsir.models.multi_asset import MultiAsset


def plan_for(model: Model, timeline: Timeline, settings: Settings, request: Request) -> Plan:
    """Return the process of one model without batch axes, with its steps planned."""
    curves = Curves.of(model, timeline, request.reads_rate)
    if isinstance(model, MultiAsset):
        return MultiAssetProcess.plan(model, timeline, curves, settings, request)
    if Part.SURFACE in model.parts:
        kind = StochasticLocalProcess if System.of(model).motion.factors else LocalProcess
        return kind.plan(model, timeline, curves, settings, request)
    return AffineProcess.plan(getattr(model, "spot", None), System.of(model), timeline, curves, settings, request)
