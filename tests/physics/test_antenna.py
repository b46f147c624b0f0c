import numpy as np
import pytest
from msgspec.structs import replace

from pipeline.errors import InputError
from pipeline.physics.antenna import TIGA_POSITIONS_DEG, Mechanics, mode_channels, pattern_matrix
from pipeline.presets import preset
from pipeline.simulate import as_built

TIGA = preset("tiga")
SCHENBERG = preset("schenberg")
IDEAL = replace(TIGA.sphere, mode_frequencies_hz=(3206.0,) * 5)
FREQUENCY_HZ = np.linspace(2950, 3450, 41)


def test_the_truncated_icosahedron_senses_all_modes_alike_and_has_a_null_channel():
    pattern = pattern_matrix(TIGA_POSITIONS_DEG)
    np.testing.assert_allclose(pattern @ pattern.T, 3 / (2 * np.pi) * np.eye(5), atol=1e-5)
    np.testing.assert_allclose(mode_channels(np.ones(6)), 0, atol=1e-5)


@pytest.mark.parametrize("config", [TIGA, SCHENBERG])
def test_on_an_ideal_sphere_each_mode_channel_hears_only_its_own_mode(config):
    heard = mode_channels(
        Mechanics(IDEAL, config.transducers).wave_response(FREQUENCY_HZ).swapaxes(1, 2)
    )
    np.testing.assert_allclose(
        heard / heard[:, :1, :1], np.broadcast_to(np.eye(5), heard.shape), atol=1e-3
    )


def test_mode_channels_refuse_the_wrong_number_of_outputs():
    with pytest.raises(InputError, match="6 transducer outputs"):
        mode_channels(np.ones((10, 5)))


def test_an_ideal_sphere_splits_into_two_quintuplets_and_a_singlet():
    """Johnson and Merkowitz: each mode and its own combination of transducers are two coupled
    oscillators.
    """
    coupling = IDEAL.alpha**2 * 3 / (2 * np.pi) * TIGA.transducers[0].mass_kg / IDEAL.mass_kg
    low, high = 3206 * np.sqrt(np.sort(np.roots([1, -(2 + coupling), 1])))
    expected = [low] * 5 + [3206] + [high] * 5
    np.testing.assert_allclose(
        Mechanics(IDEAL, TIGA.transducers).resonances_hz, expected, atol=1e-3
    )


@pytest.mark.parametrize("design", [TIGA, SCHENBERG])
def test_the_response_obeys_newtons_laws_for_each_mass(design):
    """Written in absolute displacements, a spring at a time, unlike the model."""
    config = as_built(design, seed=1)
    sphere = config.sphere
    size = 17 if design is SCHENBERG else 11
    surface = (
        sphere.alpha * pattern_matrix([(t.theta_deg, t.phi_deg) for t in config.transducers]).T
    )
    body = np.eye(size)
    modes = np.eye(5, size)
    springs = [
        (u @ modes, sphere.mass_kg, f, sphere.q)
        for u, f in zip(np.array(sphere.mode_shapes), sphere.mode_frequencies_hz, strict=True)
    ]
    springs += [
        (body[5 + j] - surface[j] @ modes, t.mass_kg, t.frequency_hz, t.q)
        for j, t in enumerate(config.transducers)
    ]
    if design is SCHENBERG:
        springs += [
            (body[11 + j] - body[5 + j], t.tip_mass_kg, t.tip_frequency_hz, t.q)
            for j, t in enumerate(config.transducers)
        ]
    read = np.array(
        [
            spring[0] / t.metres_per_count
            for spring, t in zip(springs[-6:], config.transducers, strict=True)
        ]
    )
    for frequency, ours in zip(
        FREQUENCY_HZ, Mechanics(sphere, config.transducers).wave_response(FREQUENCY_HZ), strict=True
    ):
        dynamic = -(frequency**2) * np.diag([spring[1] for spring in springs]) + sum(
            mass * (f0**2 + 1j * frequency * f0 / q) * np.outer(stretch, stretch)
            for stretch, mass, f0, q in springs
        )
        force = -(frequency**2) * sphere.mass_kg * sphere.chi * sphere.radius_m / 2 * modes.T
        np.testing.assert_allclose(
            ours, read @ np.linalg.solve(dynamic, force), atol=1e-7 * np.abs(ours).max()
        )
