"""The papers' beam, tunnel, nonlinear truss and seismic frame."""

import os
from collections.abc import Sequence

import numpy as np
from jax import Array
from scipy.special import ndtri

from jaxrel.engine.kernels.threefry import derive_row_keys
from jaxrel.examples.example import ExampleList, normals
from jaxrel.examples.frames import KAZEMI
from jaxrel.inputs.distributions.extreme import Gumbel
from jaxrel.inputs.distributions.gamma_beta import Beta
from jaxrel.inputs.distributions.normal import LogNormal, Normal
from jaxrel.model.problem import Problem
from jaxrel.structures import Frame, GroundMotion, Truss, WinklerBeam, read_record, tunnel_convergence

EXAMPLES = ExampleList()
_ZHAO = "Zhao, Zhu and Ru (2018), bee colony with Low and Tang's FORM, section {}"
_GRAVITY = 9.80665  # m/s^2
_DURATION = 15.0  # seconds of the record, as in the paper


def synthetic_record(seed: int = 0) -> GroundMotion:
    """Noise with a Kanai-Tajimi spectrum for firm ground and a rising and decaying envelope; its peak is 0.42 g."""
    dt, count = 0.01, 2048
    noise = ndtri((derive_row_keys(seed, count)[0] + 0.5) / 2**32)  # jaxrel's own generator never changes with NumPy
    omega = 2 * np.pi * np.fft.rfftfreq(count, dt)
    soil, drift = 1j * omega / 15, 1j * omega / 1.5
    filters = (1 + 1.2 * soil) / (1 + 1.2 * soil + soil**2) * drift**2 / (1 + 1.2 * drift + drift**2)
    t = dt * np.arange(count)
    values = np.fft.irfft(np.fft.rfft(noise) * filters) * np.minimum((t / 2) ** 2, np.exp(-0.3 * np.maximum(t - 8, 0)))
    values = GroundMotion(values, dt).until(_DURATION).accelerations
    return GroundMotion(0.42 * values / abs(values).max(), dt)


@EXAMPLES.register(
    "winkler-beam",
    "Largest moment in a beam on a Winkler foundation",
    source=_ZHAO.format(5.1),
    beta=2.3833,
    pf=8.04e-3,
    published_beta=2.3833,
    inputs={
        "published": "the geometry, distributions and correlations, which are used directly in normal space",
        "reconstructed": "free ends; the loads' c.o.v. of 15 %, which the printed standard deviations round",
    },
)
def _winkler_beam() -> Problem:
    """MN and m; the beam is 1 m wide."""
    beam = WinklerBeam(15, positions=[1.5, 7.5, 13.5])
    return Problem(
        lambda W1, W2, W3, ks, Eb, Ib: 1 - beam.solve(EI=Eb * Ib, k=ks, loads=[W1, W2, W3]).max_moment(),
        {
            "W1": Normal(mean=0.92, cov=0.15),
            "W2": LogNormal(mean=1.45, cov=0.15),
            "W3": Gumbel(mean=0.75, cov=0.15),
            "ks": Beta(a=3, b=3, low=39, high=69),
            "Eb": Beta(a=3, b=3, low=8000, high=14000),
            "Ib": Beta(a=3, b=3, low=0.016, high=0.028),
        },
        normal_correlation={("W1", "W2"): 0.8, ("W1", "W3"): 0.8, ("W2", "W3"): 0.6},
    )


@EXAMPLES.register(
    "bolted-tunnel",
    "Convergence of a bolted circular tunnel",
    source=_ZHAO.format(5.2),
    beta=3.19716,
    pf=None,
    published_beta=3.1869,
    inputs={
        "published": "the distributions, the bolts, Poisson's ratio and the limit",
        "reconstructed": "the elastic solution",
        "assumed": "the radius, in-situ stress and face pressure, chosen to land near the published beta",
    },
)
def _bolted_tunnel() -> Problem:
    """MPa and m."""

    def margin(E: Array, Lb: Array, D: Array, nb: Array, **site: Array) -> Array:
        return 0.005 - tunnel_convergence(
            **site,
            E=E,
            poisson=0.25,
            bolt_length=Lb,
            bolt_diameter=0.025,
            bolt_modulus=210_000,
            bolts_per_ring=nb,
            ring_spacing=D,
        )

    return Problem(
        margin,
        normals(E=(3200, 320), Lb=(5, 0.5), D=(2, 0.2), nb=(36, 3.6)),
        parameters={"radius": 5, "in_situ_stress": 1.75, "face_pressure": 0.875},
    )


@EXAMPLES.register(
    "truss-10-bar",
    "Ultimate load of a nonlinear ten-bar truss",
    source="Kamyab Moghadas and Fadaee, Reliability assessment of structures by Monte Carlo simulation and "
    "neural networks",
    beta=None,
    pf=None,
    inputs={
        "published": "the distributions, Green strain, and a material without hardening",
        "reconstructed": "stresses in kN/cm^2, where the paper prints kN/m^2",
        "assumed": "the geometry, the groups, the areas, and a limit on displacement of 1 % of a bay",
    },
    note="Option: areas=(horizontal, vertical, diagonal) in cm^2, which become the parameters Ah, Av and Ad. "
    "The small-displacement collapse load, fy min(Ah/2, Ad/sqrt 2), gives pf 0.0150 for the default areas.",
)
def _ten_bar_truss(areas: Sequence[float] = (13.9, 8.13, 12.2)) -> Problem:
    """kN and cm."""
    bay = 914.4
    bars = {"horizontal": ["53", "31", "64", "42"], "vertical": ["34", "12"], "diagonal": ["54", "63", "32", "41"]}
    truss = Truss(
        nodes={"1": (2 * bay, bay), "2": (2 * bay, 0), "3": (bay, bay), "4": (bay, 0), "5": (0, bay), "6": (0, 0)},
        members={name: (*name, group) for group, names in bars.items() for name in names},
        supports={"5": "pinned", "6": "pinned"},
        loads={"unit": {"2": {"fy": -1}, "4": {"fy": -1}}},
    )
    return Problem(
        lambda E, fy, P, Ah, Av, Ad: truss.ultimate_load(E=E, A=[Ah, Av, Ad], fy=fy, max_displacement=0.01 * bay) - P,
        normals(E=(21000, 1050), fy=(21, 1), P=(100, 20)),
        parameters=dict(zip(("Ah", "Av", "Ad"), areas, strict=True)),
    )


@EXAMPLES.register(
    "seismic-frame",
    "Peak drift of a two-storey frame in an earthquake",
    source=KAZEMI.format(3),
    beta=None,
    pf=None,
    published_beta=1.898,
    published_pf=0.02884,
    inputs={
        "published": "the distributions, the duration of 15 s and the limit",
        "reconstructed": "the height, from the limit of h/400; that ge multiplies the record",
        "assumed": "the bay and the floor load, calibrated to the published beta with the paper's Northridge "
        "record (Canoga Park); and by default a synthetic record in its place",
    },
    note="Options: record= (a path or a GroundMotion, in g), dt=, bay= in m and floor_load= in kN/m.",
)
def _seismic_frame(
    record: str | os.PathLike[str] | GroundMotion | None = None,
    dt: float | None = None,
    bay: float = 9.144,
    floor_load: float = 26.0,
) -> Problem:
    """kN, m and tonnes."""
    if record is None or isinstance(record, GroundMotion):
        if dt is not None:
            raise ValueError("dt is only for a record that is read from a file.")
        motion = record or synthetic_record()
    else:
        motion = read_record(record, dt=dt)
    motion = motion.to("g") if motion.unit else motion
    if abs(motion.accelerations).max() > 5:
        raise ValueError(f"seismic-frame needs accelerations in g, and this cannot be: {motion}.")
    motion = motion.until(_DURATION)
    frame = Frame.regular([bay], [3.81, 3.81])
    masses = {(line, floor): floor_load * bay / _GRAVITY / 2 for line in (0, 1) for floor in (1, 2)}

    def margin(E: Array, Ab: Array, Ib: Array, Ac: Array, Ic: Array, damping: Array, ge: Array) -> Array:
        modes = frame.modes(E=E, A={"beams": Ab, "columns": Ac}, I={"beams": Ib, "columns": Ic}, masses=masses)
        return 0.01905 - modes.shake(motion, scale=ge * _GRAVITY, damping=damping).peak_displacement((0, 2))

    sections = {"Ab": 1.6e-2, "Ib": 1.186e-3, "Ac": 8.065e-2, "Ic": 2.747e-3}
    return Problem(
        margin,
        {
            "E": LogNormal(mean=1.9994e8, cov=0.06),
            **{name: LogNormal(mean=mean, cov=0.05) for name, mean in sections.items()},
            "damping": LogNormal(mean=0.05, cov=0.15),
            "ge": LogNormal(mean=1, cov=0.2),
        },
    )
