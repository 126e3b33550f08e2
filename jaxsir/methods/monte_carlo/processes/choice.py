"""Which process simulates a model."""

from jaxsir.methods.monte_carlo.processes.affine import AffineProcess
from jaxsir.methods.monte_carlo.processes.base import SimulationPlan
from jaxsir.methods.monte_carlo.processes.local import LocalProcess
from jaxsir.methods.monte_carlo.processes.multi_asset import MultiAssetProcess
from jaxsir.methods.monte_carlo.processes.stochastic_local import StochasticLocalProcess
from jaxsir.methods.monte_carlo.settings import Request, SimulationSettings
from jaxsir.methods.monte_carlo.timeline import CurveValues, Timeline
from jaxsir.methods.system import FactorSystem
from jaxsir.models.base import Model
from jaxsir.models.component import Part
from jaxsir.models.multi_asset import MultiAsset


def plan_for(model: Model, timeline: Timeline, settings: SimulationSettings, request: Request) -> SimulationPlan:
    """Return the process of one model without batch axes, with its steps planned."""
    curves = CurveValues.of(model, timeline, request.reads_rate)
    if isinstance(model, MultiAsset):
        return MultiAssetProcess.plan(model, timeline, curves, settings, request)
    if Part.SURFACE in model.parts:
        kind = StochasticLocalProcess if FactorSystem.of(model).equity_dynamics.factors else LocalProcess
        return kind.plan(model, timeline, curves, settings, request)
    return AffineProcess.plan(getattr(model, "spot", None), FactorSystem.of(model), timeline, curves, settings, request)
