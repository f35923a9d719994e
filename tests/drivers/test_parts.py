import csv
import math
from pathlib import Path

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hil.array.states import StateTable
from hil.bench.board_schema import BoardSettings, PartSettings
from hil.drivers.parts import describe_part
from hil.drivers.words import WordChooser, address_words
from hil.errors import HilWarning, InputError
from hil.sim_backend.emulators.shifter import EmulatedShifter

RANDOM_BEAM = np.exp(2j * np.pi * np.random.default_rng(0).random((8, 8)))


def part(table=None, **keys):
    return describe_part(PartSettings(**keys), state_table=table)


def table(states, phases_deg, gains=1.0):
    return StateTable(np.array(states, dtype=float), gains * np.exp(1j * np.radians(phases_deg)))


def words_for(part, multipliers, **plan):
    return WordChooser(part, **plan).choose(np.conj([multipliers])).words.tolist()


def realised(part, words):
    return np.array([EmulatedShifter(part).decode(int(word))[1] for word in words])


def loss_db(multipliers, codeword):
    """Against ideal phases, with every element at full drive."""
    return -20 * np.log10(abs(multipliers @ codeword.ravel()) / codeword.size)


def test_pe44820_check_value():
    pe44820 = part(profile=" PE44820")
    word = words_for(pe44820, [1, np.exp(2j * np.pi * 0x8D / 256)])[1]
    assert word | address_words(pe44820, 4)[3] == 0x162C
    assert EmulatedShifter(pe44820).decode(0x162C) == (3, pytest.approx(1j ** (0x8D / 64)))


def test_without_a_part_table_the_array_describes_it():
    plain = describe_part(PartSettings(), phase_bits=4, attenuator_bits=3, attenuator_step_db=2)
    assert words_for(plain, [1, 0.5j, -1]) == [0, 3 << 4 | 4, 8]


@pytest.mark.parametrize(
    ("keys", "plan", "word"),
    [
        ({"bits": 3}, {}, 2),
        ({"bits": 3, "direction": "lag"}, {}, 6),
        ({"bits": 3}, {"phase_factor": -1}, 6),
        ({"bits": 3}, {"phase_factor": 2}, 1),
        ({"layout": "phase0-3"}, {}, 0b0010),
        ({"layout": "10, !Phase2-0 phase1"}, {}, 0b10_101_1),
        ({"bits": 4, "dac_volts": (0, 15), "degrees_per_volt": 18}, {}, 5),
        ({"bits": 4, "dac_volts": (0, 15), "degrees_per_volt": -18}, {}, 15),
    ],
)
def test_the_word_for_90_degrees_of_lead(keys, plan, word):
    assert words_for(part(**keys), [1, 1j], **plan)[1] == word


def test_addresses_count_up_and_wrap():
    addressed = part(layout="phase1-0 address1-0", first_address=3)
    assert address_words(addressed, 5).tolist() == [3, 0, 1, 2, 3]


@st.composite
def layouts(draw):
    widths = {"phase": draw(st.integers(2, 7)), "attenuator": draw(st.integers(0, 6)), "address": 2}
    bits = [f"{field}{place}" for field, width in widths.items() for place in range(width)]
    terms = [draw(st.sampled_from(["", "!"])) + bit for bit in [*bits, "phase1"]]
    return " ".join(draw(st.permutations([*terms, "0", "11"])))


@settings(derandomize=True, deadline=None, database=None, max_examples=30)
@given(layouts(), st.sampled_from(["lead", "lag"]))
def test_any_layout_gives_the_weights_that_are_reported(layout, direction):
    described = part(layout=layout, direction=direction)
    beam = WordChooser(described).choose(RANDOM_BEAM * np.hamming(8))
    words = beam.words | address_words(described, 64)
    addresses, multipliers = zip(*map(EmulatedShifter(described).decode, words), strict=True)
    assert addresses == (0, 1, 2, 3) * 16
    np.testing.assert_allclose(multipliers, 8 * beam.weights.conj().ravel(), atol=1e-12)


@pytest.mark.parametrize("factor", [6, -6])
def test_a_multiplier_scales_phase_and_levels_out_amplitude(factor):
    lossy = part(
        table(range(64), np.arange(64) * 5.625, np.linspace(1, 0.5, 64)), attenuator_bits=4
    )
    chooser = WordChooser(lossy, factor, amplitude_usable=False)
    beam = chooser.choose(RANDOM_BEAM * np.hamming(8))
    at_rf = np.exp(1j * factor * np.radians(beam.words * 5.625))
    assert not chooser.amplitude_control
    assert beam.words.max() < 64
    assert loss_db(at_rf, RANDOM_BEAM) < 0.03
    np.testing.assert_allclose(at_rf, 8 * beam.weights.conj().ravel())


@pytest.mark.parametrize(("bits", "factor"), [(2, 4), (3, 4), (2, -6), (1, 2)])
def test_too_few_phases_at_rf_are_refused(bits, factor):
    assert len(set(words_for(part(bits=bits), [1, -1]))) == 2
    with pytest.raises(InputError, match="distinct phase"):
        WordChooser(part(bits=bits), factor)


def test_a_varactor_is_interpolated_and_kept_within_its_table():
    volts = np.arange(2, 20.5, 0.5)[::-1]
    measured = table(volts, 0.66 * volts**2, 0.4 - 0.005 * volts)
    varactor = part(measured, bits=16, dac_volts=(0, 24))
    chooser = WordChooser(varactor)
    beam = chooser.choose(RANDOM_BEAM)
    driven = np.append(beam.words, chooser.rest_word) / 65535 * 24
    assert 2 <= driven.min() < driven.max() <= 20
    truth = (0.4 - 0.005 * driven) / 0.39 * np.exp(1j * np.radians(0.66 * driven**2))
    np.testing.assert_allclose(8 * beam.weights.conj().ravel(), truth[:-1], atol=2e-3)
    np.testing.assert_allclose(realised(varactor, beam.words), truth[:-1], atol=2e-3)
    assert loss_db(np.exp(1j * np.angle(truth[:-1])), RANDOM_BEAM) < 0.5


def test_a_measured_pe44820_beats_its_nominal_steps(shared_data):
    with (shared_data / "pe44820/PE44820_Lookup_2.4GHz.csv").open() as file:
        rows = [(float(row[0]), float(row[3])) for row in list(csv.reader(file))[1:]]
    real = part(table(*zip(*rows, strict=True)), profile="pe44820")
    informed, naive = (
        loss_db(realised(real, WordChooser(believed).choose(RANDOM_BEAM).words), RANDOM_BEAM)
        for believed in (real, part(profile="pe44820"))
    )
    assert informed < naive / 5


def test_a_table_of_delays_draws_a_warning():
    with pytest.warns(HilWarning, match="mirrors every beam"):
        part(table(range(8), np.arange(8) * 45), direction="lag")


def test_a_profile_file_as_notepad_saves_it_gives_way_to_inline_keys():
    Path("mine.toml").write_text('Bits = 5\r\ndirection = "Lag"\r\n', encoding="utf-16")
    assert part(profile_file=Path("mine.toml"), bits=4) == part(bits=4, direction="lag")


@pytest.mark.parametrize("text", ["bitz = 4", "bits =", "bits = 99", 'profile = "x"', "[part]"])
def test_a_bad_profile_file_is_named(text):
    Path("mine.toml").write_text(text)
    with pytest.raises(InputError, match=r"mine\.toml is not a valid part profile"):
        part(profile_file=Path("mine.toml"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"profile": "../pe44820"}, "Use pe44820"),
        ({"layout": "phase1-6"}, "lacks phase0"),
        ({"layout": "phase0-16"}, "beyond phase15"),
        ({"layout": "d0-7"}, "holds 'd0-7'"),
        ({"layout": ""}, "at least one phase bit"),
        ({"layout": "phase0-15 phase0-15 1"}, "at most 32"),
        ({"profile": "pe44820", "bits": 6}, "has 8 phase bits"),
        ({"profile": "pe44820", "attenuator_bits": 6}, "has 0 attenuator bits"),
        ({"first_address": 1}, "address bits"),
        ({"dac_volts": (0, 5), "degrees_per_volt": 70}, "Add bits"),
        ({"dac_volts": (0, 5), "bits": 8}, "needs degrees_per_volt"),
        ({"dac_volts": (0, 5), "bits": 8, "degrees_per_volt": 9, "direction": "lag"}, "negative"),
        ({"degrees_per_volt": 70}, "Add dac_volts"),
        ({"table": table([0, 0.5], [0, 90])}, "If its states are volts"),
        ({"table": table([0, 256], [0, 90]), "bits": 8}, "holds the code 256"),
        ({"table": table([8, 9], [0, 90]), "bits": 8, "dac_volts": (0, 5)}, "overlaps"),
    ],
)
def test_an_impossible_part_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        WordChooser(part(**keys))


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_numbers_must_be_finite(value):
    for keys, section in [
        ({"dac_volts": [0, value]}, PartSettings),
        ({"attenuator_step_db": value}, PartSettings),
        ({"port": "p", "settling_us": value}, BoardSettings),
    ]:
        with pytest.raises(msgspec.ValidationError):
            msgspec.convert(keys, section)
