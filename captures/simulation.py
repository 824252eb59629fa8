"""The IEEE 39-bus system, simulated with `tops` and measured by a PMU at each of its ten generators.

The scenario follows Biswas and Centeno: one generator's torque moves by up to 1% every 200 ms, a fault trips a line,
the line recloses, and a second fault clears itself. The paper names neither the generator nor the line.
"""

import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdc_filter.recovery.channels import Channels, Floats, Kind, wrap

GENERATORS = 10
NOMINAL_HZ = 60.0
DURATION_S = 86.6
FAULT_S, RECLOSE_S, SECOND_FAULT_S = 18.33, 55.67, 78.13

STEPS_PER_S = 300  # a multiple of both reporting rates, 50 and 60
FAULT_CYCLES = 5
FAULT_ADMITTANCE_PU = -8j  # about halves the voltage at the faulted bus, and every generator stays in step
FAULTED_LINE, FAULTED_BUS, SECOND_FAULTED_BUS = "L16-17", 16, 4
TORQUE_STEP_S, TORQUE_RANGE = 0.2, 0.01

# Standard deviations, of the order that transmission PMUs show. Magnitudes are relative to the steady value.
NOISE = {
    Kind.V_MAG: 1e-4,
    Kind.I_MAG: 3e-4,
    Kind.V_ANGLE: 1e-4,
    Kind.I_ANGLE: 3e-4,
    Kind.FREQ: 3e-4,
    Kind.DFREQ: 5e-3,
}

Phasors = NDArray[np.complex128]


def measure(rate: int = 60, nominal_hz: float = NOMINAL_HZ, *, noisy: bool = True) -> tuple[Floats, Channels]:
    """What the PMUs report, as (slots, channels) in volts, amperes, radians, Hz and Hz/s.

    Another `nominal_hz` only moves FREQ: the machines are always those of the 60 Hz system.
    """
    channels = Channels.of_pmus(["VI"] * GENERATORS, rate, nominal_hz)
    phasors = _two_cycle_filter(trajectory())
    voltage_angle = np.unwrap(np.angle(phasors[:, ::2]), axis=0)
    deviation_hz = np.gradient(voltage_angle, axis=0) * STEPS_PER_S / (2 * np.pi)
    rocof = np.gradient(deviation_hz, axis=0) * STEPS_PER_S
    values = np.hstack([abs(phasors), np.angle(phasors), nominal_hz + deviation_hz, rocof])[:: STEPS_PER_S // rate]
    values = np.where(channels.is_angle, wrap(values), values)
    return add_noise(values, channels) if noisy else values, channels


def measure_voltages(*, noisy: bool = True) -> tuple[Floats, Channels]:
    """The paper's 30 channels: each PMU's voltage magnitude, voltage angle and FREQ, at 60 frames/s."""
    values, every = measure(noisy=noisy)
    kept = np.isin(every.kind, (Kind.V_MAG, Kind.V_ANGLE, Kind.FREQ))
    partner = np.where(every.partner < 0, -1, kept.cumsum()[every.partner] - 1)
    return values[:, kept], Channels(every.kind[kept], every.pmu[kept], partner[kept], every.rate)


def add_noise(values: Floats, channels: Channels) -> Floats:
    spread = np.array([NOISE[Kind(kind)] for kind in channels.kind]) * np.where(channels.is_magnitude, values[0], 1)
    values = values + spread * np.random.default_rng(1).standard_normal(values.shape)
    return np.where(channels.is_angle, wrap(values), values)


def trajectory() -> Phasors:
    """Each generator's terminal voltage and current at every step, cached until this file changes."""
    version = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:12]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "pdc-filter", f"ieee39-{version}.npy")
    if not cache.exists():
        phasors = simulate(DURATION_S)
        cache.parent.mkdir(parents=True, exist_ok=True)
        partial = cache.with_name(f"{os.getpid()}-{cache.name}")
        np.save(partial, phasors)
        partial.replace(cache)
    return np.asarray(np.load(cache))


def simulate(duration_s: float) -> Phasors:
    """Run the scenario. Returns (steps, 20): phase voltage and current of generator 1, then of generator 2, and on."""
    from tops.dynamic import PowerSystemModel
    from tops.ps_models import ieee39
    from tops.solvers import ModifiedEulerDAE

    grid = PowerSystemModel(ieee39.load())
    grid.init_dyn_sim()
    grid.y_bus_red_mod = grid.y_bus_red_mod.tolil()
    machines = grid.gen["GEN"]
    solver = ModifiedEulerDAE(grid.state_derivatives, grid.solve_algebraic, 0, grid.x0, dt=1 / STEPS_PER_S)
    volts, amperes = _bases(grid)
    steady_torque = machines.P_m(solver.x, solver.v)[0]  # generator 1 has no governor to overwrite its torque
    rng = np.random.default_rng(0)
    phasors = np.empty((round(duration_s * STEPS_PER_S), 2 * GENERATORS), complex)
    for step, row in enumerate(phasors):
        if step % round(TORQUE_STEP_S * STEPS_PER_S) == 0:
            machines.set_input("P_m", steady_torque * (1 + rng.uniform(-TORQUE_RANGE, TORQUE_RANGE)), 0)
        _switch(grid, step)
        solver.step()
        row[::2] = machines.v_t(solver.x, solver.v) * volts
        row[1::2] = machines.i(solver.x, solver.v) * amperes
    return phasors


def _bases(grid: Any) -> tuple[Floats, Floats]:
    """Each generator's phase voltage and current at 1 per unit."""
    rating = grid.gen["GEN"].par
    volts = 1e3 * rating["V_n"] / np.sqrt(3)
    return volts, 1e6 * rating["S_n"] * rating["N_par"] / (3 * volts)


def _switch(grid: Any, step: int) -> None:
    """Apply the faults and breaker operations that are due at this step."""
    fault_steps = round(FAULT_CYCLES / NOMINAL_HZ * STEPS_PER_S)
    for start_s, bus in ((FAULT_S, FAULTED_BUS), (SECOND_FAULT_S, SECOND_FAULTED_BUS)):
        age = step - round(start_s * STEPS_PER_S)
        if age in (0, fault_steps):
            index = list(grid.buses["name"]).index(str(bus))
            grid.y_bus_red_mod[index, index] = FAULT_ADMITTANCE_PU if age == 0 else 0
    if step == round(FAULT_S * STEPS_PER_S) + fault_steps:
        grid.lines["Line"].event(grid, FAULTED_LINE, "disconnect")
    if step == round(RECLOSE_S * STEPS_PER_S):
        grid.lines["Line"].event(grid, FAULTED_LINE, "connect")


def _two_cycle_filter(phasors: Phasors) -> Phasors:
    """The triangular window of a protection-class PMU, centred on the timestamp."""
    from scipy.ndimage import convolve1d

    window = np.bartlett(2 * round(STEPS_PER_S / NOMINAL_HZ) + 1)
    return np.asarray(convolve1d(phasors, window / window.sum(), axis=0, mode="nearest"))
