import numpy as np
import pytest
from qiskit.quantum_info import Kraus, SuperOp
from qiskit_aer import noise

from quimb_unravel import channels


@pytest.mark.parametrize(
    ("ours", "aers"),
    [
        (channels.dephasing(0.2, 0), noise.pauli_error([("Z", 0.2), ("I", 0.8)])),
        (channels.depolarizing(0.3, 0), noise.depolarizing_error(0.3, 1)),
        (channels.depolarizing(16 / 15, (0, 1)), noise.depolarizing_error(16 / 15, 2)),
        (channels.amplitude_damping(0.3, 0), noise.amplitude_damping_error(0.3)),
        (channels.pauli({"XY": 0.1}, (0, 1)), noise.pauli_error([("XY", 0.1), ("II", 0.9)])),
        *(
            (
                channels.thermal_relaxation(t1, t2, 0.6, 0, excited=excited),
                noise.thermal_relaxation_error(t1, t2, 0.6, excited),
            )
            for t1, t2, excited in [(2, 1, 0), (2, 3, 0.2), (2, 4, 0), (np.inf, 1, 0), (1, 1, 1)]
        ),
    ],
)
def test_standard_channels_are_aers(ours, aers):
    expected = aers.to_quantumchannel().data
    np.testing.assert_allclose(SuperOp(Kraus(list(ours.kraus))).data, expected, atol=1e-12)
