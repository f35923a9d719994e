"""An AD936x's attributes and buffers, through one libiio context."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from hil.beams.geometry import Weights
from hil.bench.radio_schema import RadioSettings
from hil.drivers.frequency_plan import FrequencyPlan
from hil.drivers.radio.detector import pilot_samples
from hil.errors import DeviceError

_MUTED_DB = -89.75
_FIRST_RX_GAIN_DB = 50
_DDS_TONES = 8
_LO_SETTLING_S = 0.001
# The DAC core's data selector for its first channel, and its value while a buffer plays.
_DAC_SOURCE_REGISTER = 0x80000418
_DAC_SOURCE_BUFFER = 2


class Transceiver:
    """Every method may block, and so runs in a Connection."""

    def __init__(
        self, adi: Any, context: Any, settings: RadioSettings, plan: FrequencyPlan
    ) -> None:
        self._settings = settings
        self._plan = plan
        # The one-channel class fits every model, so a wrong model cannot prevent silencing.
        self._sdr = (adi.ad9361 if settings.channels == 2 else adi.ad9364)(context)
        self._adc = context.find_device("cf-ad9361-lpc")
        self._dac = context.find_device("cf-ad9361-dds-core-lpc")
        # Attributes used in every slot are kept, since pyadi-iio looks each up anew.
        phy = context.find_device("ad9361-phy")
        self._inputs, self._outputs = _gain_stages(phy, False), _gain_stages(phy, True)
        self._lo_off = phy.find_channel("altvoltage1", True).attrs["powerdown"]
        self._capturing = False
        self._playing = False
        self._on_air: frozenset[int] = frozenset()
        self.rx_gains_db = [_FIRST_RX_GAIN_DB] * settings.channels
        self.rx_range_db = (0, 0)

    def identity(self) -> tuple[str, ...]:
        """Model, serial number and firmware version, each empty if the radio does not say."""
        facts = self._sdr.ctx.attrs
        return tuple(facts.get(key, "") for key in ("hw_model", "hw_serial", "fw_version"))

    def set_rate(self) -> None:
        if len(self._inputs) < self._settings.channels:
            raise DeviceError("it has one channel. Set channels = 1, or enable its second")
        # The chip recalibrates as it retunes, for which it needs its LO.
        self._lo_off.value = "0"
        rate_hz = round(self._plan.pilot.sample_rate_hz)
        self._sdr.sample_rate = rate_hz
        _expect("sample rate", self._sdr.sample_rate, rate_hz, 1e-5 * rate_hz)
        # A Pluto's FPGA may have been left dividing the rate by 8.
        for core, output in ((self._adc, False), (self._dac, True)):
            rate = core.find_channel("voltage0", output).attrs.get("sampling_frequency")
            if rate and _number(rate) < rate_hz / 2:
                rate.value = str(self._sdr.sample_rate)

    def set_filters(self) -> None:
        rate_hz = round(self._plan.pilot.sample_rate_hz)
        self._sdr.rx_rf_bandwidth = min(rate_hz, 56_000_000)
        self._sdr.tx_rf_bandwidth = min(rate_hz, 40_000_000)

    def tune(self) -> None:
        self._sdr.rx_lo = self._sdr.tx_lo = self._plan.if_hz
        _expect("RX frequency", self._sdr.rx_lo, self._plan.if_hz, 100)
        _expect("TX frequency", self._sdr.tx_lo, self._plan.if_hz, 100)
        self.stop_lo()
        low, _, high = self._inputs[0]["hardwaregain_available"].value.strip("[] ").split()
        self.rx_range_db = (round(float(low)), round(float(high)))
        for channel, gain_db in enumerate(self.rx_gains_db):
            self._inputs[channel]["gain_control_mode"].value = "manual"
            self.set_rx_gain(channel, gain_db)

    def set_rx_gain(self, channel: int, gain_db: int) -> None:
        self._inputs[channel]["hardwaregain"].value = str(gain_db)
        self.rx_gains_db[channel] = gain_db

    def capture(self) -> list[Weights]:
        """Samples of every channel, taken after this call began and at `rx_gains_db`."""
        self.send(frozenset())
        if not self._capturing:
            self._forbid_queued_buffers()
            self._sdr.rx_buffer_size = self._plan.pilot.samples
            self._sdr._rx_init_channels()
            self._capturing = True
        for _ in range(self._plan.pilot.discards):
            self._sdr._rxbuf.refill()  # rx() without its conversion, which costs as much again
        captures = list(np.atleast_2d(self._sdr.rx()))
        for stage, gain_db in zip(self._inputs, self.rx_gains_db, strict=False):
            _expect("RX gain", _number(stage["hardwaregain"]), gain_db)
        return captures

    def _forbid_queued_buffers(self) -> None:
        """The kernel's other three would fill while we idle, and hold an earlier beam."""
        self._adc.set_kernel_buffers_count(1)

    def stop_capturing(self) -> None:
        self._sdr.rx_destroy_buffer()
        self._capturing = False

    def send(self, channels: frozenset[int]) -> None:
        """Switch by attenuator and LO alone. The buffer plays on, as it is slow to start."""
        if channels and not self._playing:
            self._play_pilot()
        for channel in sorted(channels ^ self._on_air, key=channels.__contains__):
            gain_db = self._settings.tx_gain_db if channel in channels else _MUTED_DB
            self._outputs[channel]["hardwaregain"].value = str(gain_db)
        if channels and not self._on_air:
            self._lo_off.value = "0"
            time.sleep(_LO_SETTLING_S)
        elif self._on_air and not channels:
            self.stop_lo()  # even fully attenuated, our own pilot would reach our receiver
        self._on_air = channels

    def _play_pilot(self) -> None:
        """From a buffer, because iiod closes it if we die. A DDS tone would stay on."""
        self.zero_dds()
        samples = pilot_samples(self._plan)
        self._sdr.tx_cyclic_buffer = True
        self._sdr.tx([samples, samples] if self._settings.channels == 2 else samples)
        self._playing = True

    def confirm_sending(self, channels: frozenset[int]) -> None:
        if (
            channels != self._on_air
            or self._dac.reg_read(_DAC_SOURCE_REGISTER) & 0xF != _DAC_SOURCE_BUFFER
            or _number(self._lo_off)
        ):
            raise DeviceError("the pilot stopped. Check its cable, and that nothing else uses it")
        for channel in channels:
            gain_db = _number(self._outputs[channel]["hardwaregain"])
            _expect("TX gain", gain_db, self._settings.tx_gain_db)

    def attenuate(self) -> None:
        for stage in self._outputs:
            stage["hardwaregain"].value = str(_MUTED_DB)
        self._on_air = frozenset()

    def zero_dds(self) -> None:
        self._sdr.dds_scales = [0] * _DDS_TONES

    def stop_playing(self) -> None:
        self._sdr.tx_destroy_buffer()  # hands the DAC back to the DDS
        self._playing = False
        self._sdr.disable_dds()

    def stop_lo(self) -> None:
        self._lo_off.value = "1"

    def confirm_silence(self) -> None:
        for stage in self._outputs:
            _expect("TX gain", _number(stage["hardwaregain"]), _MUTED_DB)
        for scale in self._sdr.dds_scales:
            _expect("DDS scale", float(scale), 0)
        _expect("TX LO powerdown", _number(self._lo_off), 1)

    def release(self) -> None:
        self._sdr.tx_destroy_buffer()
        self._sdr.rx_destroy_buffer()


Step = Callable[[Transceiver], None]

SILENCING: tuple[Step, ...] = (
    Transceiver.attenuate,
    Transceiver.zero_dds,
    Transceiver.stop_playing,
    Transceiver.stop_lo,
    Transceiver.confirm_silence,
)
TUNING: tuple[Step, ...] = (Transceiver.set_rate, Transceiver.set_filters, Transceiver.tune)


def _gain_stages(phy: Any, output: bool) -> list[Any]:
    """The attributes of each channel that the chip has, used by the bench or not."""
    channels = [phy.find_channel(name, output) for name in ("voltage0", "voltage1")]
    return [channel.attrs for channel in channels if channel and "hardwaregain" in channel.attrs]


def _number(attribute: Any) -> float:
    return float(attribute.value.removesuffix("dB"))


def _expect(what: str, found: float, wanted: float, tolerance: float = 0.0) -> None:
    if not abs(found - wanted) <= tolerance:
        raise DeviceError(
            f"its {what} reads {found:.10g}, not {wanted:.10g}. Check that nothing else uses it"
        )
