"""A shear building in OpenSeesPy, for the tests and the benchmark."""

import numpy as np
from scipy import linalg


def peak_drifts(record, dt, substeps, *, mass, stiffness, yield_drift, hardening, hysteresis, exponent=1, unloading=1,
                damped_modes=(1, 2), envelope=None):  # fmt: skip
    """With 5 % damping, by Newmark's average acceleration. `envelope` is a file for the recorder."""
    import openseespy.opensees as ops  # here, since pytest imports this file where OpenSeesPy is absent too

    count = len(mass)
    ops.wipe()
    ops.model("basic", "-ndm", 1, "-ndf", 1)
    ops.node(0, 0.0)
    ops.fix(0, 1)
    for tag, (m, k, dy) in enumerate(zip(mass, stiffness, yield_drift, strict=True), 1):
        ops.node(tag, 0.0, "-mass", float(m))
        if hysteresis == "bilinear":
            ops.uniaxialMaterial("Steel01", tag, k * dy, float(k), hardening)
        else:
            gamma, beta = (1 - unloading / 2) / dy**exponent, unloading / 2 / dy**exponent
            ops.uniaxialMaterial("BoucWen", tag, hardening, float(k), float(exponent), gamma, beta, 1.0, 0.0, 0.0, 0.0)
        ops.element("zeroLength", tag, tag - 1, tag, "-mat", tag, "-dir", 1)
    to_drifts = np.eye(count) - np.eye(count, k=-1)
    omega = np.sqrt(linalg.eigvalsh(to_drifts.T @ np.diag(stiffness) @ to_drifts, np.diag(mass)))
    first, second = omega[np.array(damped_modes) - 1]
    ops.rayleigh(0.1 * first * second / (first + second), 0.0, 0.0, 0.0)
    for tag, k in enumerate(stiffness, 1):  # dashpots, as the Bouc-Wen material's initial tangent is not documented
        ops.uniaxialMaterial("Viscous", count + tag, 0.1 * k / (first + second), 1.0)
        ops.element("zeroLength", count + tag, tag - 1, tag, "-mat", count + tag, "-dir", 1)
    ops.timeSeries("Path", 1, "-dt", dt, "-values", *np.asarray(record).tolist())
    ops.pattern("UniformExcitation", 1, 1, "-accel", 1)
    ops.recorder("EnvelopeElement", "-file", str(envelope), "-precision", 12, "-eleRange", 1, count, "deformation")
    ops.system("BandGeneral")
    ops.numberer("Plain")
    ops.constraints("Plain")
    ops.test("NormDispIncr", 1e-8, 50)
    ops.algorithm("Newton")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")
    assert ops.analyze((len(record) - 1) * substeps, dt / substeps) == 0
    ops.wipe()
    return np.loadtxt(envelope, ndmin=2)[2]
