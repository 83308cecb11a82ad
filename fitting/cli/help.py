"""The help of `fit` and `bids`, in sections, with the few options that most scans need first."""

from typing import Any

from typer.core import TyperCommand

# By the names of the options' fields. Any that is not named here comes last.
_SECTIONS = {
    "For most scans": "out mask masks labels participant_label models posterior use_phase maps overwrite help",
    "If the files do not say it all": (
        "te te_unit bval protocol known phase phase_unit field_strength series volume variable te_variable "
        "resample_mask labels_match masks_match"
    ),
    "Which samples are fitted": "skip_echoes echoes max_b shells clipped_at",
    "Noise and corrections": "neighbours noise sigma noise_floor channels field_map field_gradient phase_planes",
    "The fit": "bounds fix prior cross_validate attribute solver optimizer procedure",
}
_LAST = "Running it"


class InSections(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        places = {
            name: (title, place) for title, names in _SECTIONS.items() for place, name in enumerate(names.split())
        }
        sections: dict[str, list[Any]] = {title: [] for title in ("Arguments", *_SECTIONS, _LAST)}
        for parameter in sorted(self.get_params(ctx), key=lambda one: places.get(str(one.name), ("", 0))[1]):
            if record := parameter.get_help_record(ctx):
                is_argument = parameter.param_type_name == "argument"
                sections["Arguments" if is_argument else places.get(str(parameter.name), (_LAST,))[0]].append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)
