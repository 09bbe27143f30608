"""HotSpot's `-key value` settings, from its command line and its configuration file."""

import re
from collections.abc import Iterable
from pathlib import Path

from pgd_fenicsx.cases.hotspot.files import layer_thickness, named_file
from pgd_fenicsx.cases.text import Line, lines, near, quoted, unknown
from pgd_fenicsx.errors import ProblemError, warn

_DEFAULTS = {
    "t_chip": 1.5e-4,
    "k_chip": 100.0,
    "t_interface": 2e-5,
    "k_interface": 4.0,
    "s_spreader": 0.03,
    "t_spreader": 1e-3,
    "k_spreader": 400.0,
    "s_sink": 0.06,
    "t_sink": 6.9e-3,
    "k_sink": 400.0,
    "r_convec": 0.1,
    "ambient": 318.15,
    "grid_rows": 64,
    "grid_cols": 64,
}

# Switches that must be 0, and what each would turn on.
_NOT_MODELLED = {
    "model_secondary": "the secondary heat path",
    "use_microchannels": "microfluidic cooling",
    "use_microfluidic_cooling": "microfluidic cooling",
    "leakage_used": "the leakage loop",
    "package_model_used": "the package model",
    "block_omit_lateral": "a die without lateral heat flow",
}

_COMMAND_LINE_ONLY = "c", "f", "p", "o", "d", "materials_file", "detailed_3d"

_OTHER_KEYS = """
    material_chip material_interface material_spreader material_sink grid_layer_file steady_file
    grid_steady_file
"""

# These choose HotSpot's discretisation, or serve transients, the floorplanner or what is refused.
_WITHOUT_EFFECT = """
    model_type grid_map_mode p_chip p_interface p_spreader p_sink c_convec init_temp init_file
    sampling_intvl base_proc_freq dtm_used thermal_threshold grid_transient_file leakage_mode
    r_convec_sec c_convec_sec n_metal t_metal t_c4 s_c4 n_c4 s_sub t_sub s_solder t_solder s_pcb
    t_pcb package_config_file natural_convec flow_type sink_type fin_height fin_width channel_width
    pin_height pin_diam pin_dist fan_radius motor_radius rpm pumping_pressure pump_internal_res
    inlet_temperature coolant_material coolant_capac coolant_res coolant_visc wall_material
    wall_capac wall_res htc network_file wrap_l2 l2_label model_rim rim_thickness compact_ratio
    n_orients p0 davg kmoves rcool rreject nmax lambdaa lambdat lambdaw
"""

_KNOWN = [*_DEFAULTS, *_NOT_MODELLED, *_COMMAND_LINE_ONLY, *(_OTHER_KEYS + _WITHOUT_EFFECT).split()]


class Settings:
    """The value of each key. The first to be given holds, and the command line comes first.

    Args:
        flags: The command line's keys, without their dash, and values.
    """

    def __init__(self, flags: Iterable[tuple[str, str]]) -> None:
        self._values: dict[str, Line] = {}
        for key, value in flags:
            self._add(key, Line(f"-{key}", value))
        self._flags = set(self._values)
        for key in "o", "grid_transient_file":
            if line := self.get(key):
                raise line.mistake("transients are not modelled. Leave this flag out.")
        if self.get("d"):
            warn("-d: the configuration is not written out.")
        self._config = self.input_file("c")
        entries = list(lines(self._config)) if self._config else []
        if self._config and not entries:
            warn(f"{self._config}: the file holds no settings, so the defaults are used.")
        for line in entries:
            self._read(line)
        for key, feature in _NOT_MODELLED.items():
            if (line := self.get(key)) and line.number(key) != 0:
                raise line.mistake(f"{feature} ({key}) is not modelled. Set -{key} 0.")

    def _read(self, line: Line) -> None:
        flag = line.fields[0]
        if not flag.startswith("-"):
            raise line.mistake(f"a line must be `-key value`, not {quoted(line.text)}.")
        if flag[1:].lower() not in _COMMAND_LINE_ONLY:
            self._add(flag[1:], Line(line.place, line.text.removeprefix(flag).strip()))
        elif flag[1:].lower() not in self._flags:
            warn(
                f"{line.place}: {flag} is ignored: as in HotSpot, it acts on the command line only."
            )

    def _add(self, key: str, value: Line) -> None:
        if not value.fields:
            raise value.mistake(f"the key {quoted(key)} has no value.")
        if key.lower() not in _KNOWN:
            warn(f"{value.place}: the unknown key {quoted(key)} is ignored.{near(key, _KNOWN)}")
        self._values.setdefault(key.lower(), value)

    def get(self, key: str) -> Line | None:
        """The value of a key, unless it is absent or HotSpot's `(null)`."""
        line = self._values.get(key)
        return None if line is None or line.fields[0] == "(null)" else line

    def place(self, key: str) -> str:
        """Where a key was given, for a message."""
        return self._values[key].place if key in self._values else f"the default of -{key}"

    def number(self, key: str) -> float:
        """A key's number, or HotSpot's default. All but the ambient must be positive."""
        line = self._values.get(key)
        if line and key.startswith("t_"):
            return layer_thickness(line, key)
        return _DEFAULTS[key] if line is None else line.number(key, positive=key != "ambient")

    def is_on(self, key: str) -> bool:
        line = self.get(key)
        if line and line.text.lower() not in ("on", "off"):
            raise line.mistake(unknown("value", line.text, ("on", "off")))
        return line is not None and line.text.lower() == "on"

    def input_file(self, key: str) -> Path | None:
        """The file to read that a key names."""
        line = self.get(key)
        if line and key not in self._flags and self._config:
            return named_file(line, self._config.parent)
        return Path(line.text).expanduser() if line else None

    def input_files(self) -> list[Path | None]:
        return [self.input_file(k) for k in ("c", "f", "p", "materials_file", "grid_layer_file")]

    def required_file(self, key: str, what: str) -> Path:
        if path := self.input_file(key):
            return path
        raise ProblemError(f"-{key} is missing: give {what}.")

    def output_file(self, key: str) -> Path | None:
        """The file to write that a key names. In a configuration file, blanks need quotes."""
        line = self.get(key)
        if line is None or key in self._flags:
            return Path(line.text) if line else None
        in_quotes = re.match(r"""(["'])(.+?)\1""", line.text)
        if not in_quotes and len(line.fields) > 1:
            warn(f"{line.place}: {key} is {line.fields[0]!r}. Put a name with blanks in quotes.")
        return Path(in_quotes[2] if in_quotes else line.fields[0])
