"""QuantLib's grids for American options under one of our models. Curves are passed on day by day."""

from typing import Any

import numpy as np
import QuantLib as ql

import jaxsir as js
from benchmarks import peer
from benchmarks.peer_american import vanilla


class Grid:
    """The engines for `Heston`, with any normal jumps or Hull-White rates, and for `LocalVol`, up to `last_day`."""

    def __init__(self, model: Any, last_day: int) -> None:
        days = np.arange(1, last_day + 3)
        bonds = np.asarray(js.discount(model, days / 365))
        carry = bonds * np.asarray(js.forward(model, days / 365)) / float(model.spot)
        self.model, self.curves = model, (float(model.spot), peer.curve(days, bonds), peer.curve(days, carry))
        self.local_process = self._local_process(last_day) if isinstance(model, js.LocalVol) else None

    def price(self, strike: float, days: int, call: bool, size: float, american: bool = True, steps: int = 0) -> float:
        """Return the price on a grid with `size` times 100 stock nodes and, by default, as many time steps."""
        option = vanilla(strike, days, call, american)
        option.setPricingEngine(self._engine(steps or round(100 * size), round(100 * size)))
        return option.NPV()

    def premium(self, strike: float, days: int, call: bool, size: float, steps: int) -> float:
        """Return the premium for early exercise, extrapolated to first order in time and to second in the mesh."""

        def on(size: float, steps: int) -> float:
            price = self.price if self.model.jumps is None else self._on_a_wide_mesh
            american, european = (price(strike, days, call, size, each, steps) for each in (True, False))
            return american - european

        base = on(size, steps)
        return base + 2 * (on(size, 2 * steps) - base) + (base - on(size / 2, steps)) / 3

    def _engine(self, steps: int, points: int) -> Any:
        m = self.model
        if self.local_process is not None:
            return ql.FdBlackScholesVanillaEngine(
                self.local_process, steps, points, 2, ql.FdmSchemeDesc.Douglas(), True
            )
        parameters = [float(x) for x in (m.v0, m.kappa, m.theta, m.xi, m.rho)]
        if m.jumps is not None:
            return ql.FdBatesVanillaEngine(ql.BatesModel(self._bates_process()), steps, points, points // 2)
        heston = ql.HestonModel(peer.heston_process(*self.curves, parameters))
        if not m.rates.dynamics.is_random:
            return ql.FdHestonVanillaEngine(heston, steps, points, points // 2)
        rate = ql.HullWhiteProcess(self.curves[1], float(m.rates.dynamics.kappa), float(m.rates.dynamics.eta))
        sizes = steps, points, points // 2, max(points // 10, 7)
        return ql.FdHestonHullWhiteVanillaEngine(heston, rate, float(m.rho_sr), *sizes, 0, False)

    def _bates_process(self) -> Any:
        m, (spot, rates, dividends) = self.model, self.curves
        parameters = m.v0, m.kappa, m.theta, m.xi, m.rho, m.jumps.intensity, m.jumps.mean, m.jumps.std
        return ql.BatesProcess(rates, dividends, ql.QuoteHandle(ql.SimpleQuote(spot)), *map(float, parameters))

    def _on_a_wide_mesh(self, strike: float, days: int, call: bool, size: float, american: bool, steps: int) -> float:
        """Solve with QuantLib's operator and scheme for Bates's model, on a mesh that the jumps stay within.

        The mesh of `FdBatesVanillaEngine` is sized by the diffusion alone. Under the crashes of a fitted model, even
        its European prices then stay up to 7e-4 of the spot from `BatesEngine`'s, however fine it is.
        """
        jumps, process, t, points = self.model.jumps, self._bates_process(), days / 365, round(100 * size)
        centre, reach = np.log(strike), float(abs(jumps.mean) + 4 * jumps.std + 1.5 * t**0.5)
        stock_axis = ql.Concentrating1dMesher(centre - reach, centre + reach, points, (centre, 0.1 * t**0.5 / reach))
        mesh = ql.FdmMesherComposite(stock_axis, ql.FdmHestonVarianceMesher(points // 4, process, t))
        kind = ql.Option.Call if call else ql.Option.Put
        payoff = ql.FdmLogInnerValue(ql.PlainVanillaPayoff(kind, float(strike)), mesh, 0)
        conditions = ql.FdmStepConditionComposite([], [ql.FdmAmericanStepCondition(mesh, payoff)] if american else [])
        boundaries = ql.FdmBoundaryConditionSet()
        problem = ql.FdmSolverDesc(mesh, boundaries, conditions, payoff, t, steps, 0)
        solver = ql.Fdm2DimSolver(problem, ql.FdmSchemeDesc.Hundsdorfer(), ql.FdmBatesOp(mesh, process, boundaries, 12))
        return solver.interpolateAt(np.log(self.curves[0]), float(self.model.v0))

    def _local_process(self, last_day: int) -> Any:
        """Return the process with our surface, whose rows each hold from just after one time to the next."""
        model, (spot, rates, dividends) = self.model, self.curves
        ends = np.append(np.asarray(model.times), np.asarray(model.times)[-1] + last_day / 365 + 1)
        times = np.stack([np.append(0.0, ends[:-1]) + 1e-7, ends], 1).ravel()
        levels = spot * np.exp(np.sinh(np.linspace(-5, 5, 1201)) / 25)
        vols = ql.Matrix(np.asarray(js.local_vol(model, t=times[None], spot=levels[:, None])).tolist())
        surface = ql.FixedLocalVolSurface(peer.TODAY, times.tolist(), levels.tolist(), vols, peer.DAY_COUNT)
        surface.enableExtrapolation()
        for_the_mesh = ql.BlackConstantVol(peer.TODAY, ql.NullCalendar(), 0.35, peer.DAY_COUNT)
        return ql.GeneralizedBlackScholesProcess(
            ql.QuoteHandle(ql.SimpleQuote(spot)),
            dividends,
            rates,
            ql.BlackVolTermStructureHandle(for_the_mesh),
            ql.LocalVolTermStructureHandle(surface),
        )
