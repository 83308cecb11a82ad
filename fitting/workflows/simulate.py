"""Write a simulated phantom, or a simulated study of several."""

from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np

from ..common.messages import InputError, counted, log
from ..data.protocol import T1_COLUMNS, Protocol, column
from ..data.shells import find_shells
from ..io.store.folder import OutputFolder
from ..io.tables.text import read_json, write_json, write_table
from ..simulation import (
    AMPLITUDE,
    TISSUES,
    Phantom,
    directions,
    simulate,
    simulate_brain,
    simulate_diffusion,
    simulate_t1,
)

_STUDY = "A study simulated by jaxtemper"
_SIDECAR = {"MagneticFieldStrength": 3, "Simulated": True}


class Recipe(NamedTuple):
    """`drawing` is "squares", "brain", "diffusion", "ir" or "vfa"."""

    drawing: str
    shape: tuple[int, ...]
    protocol: Protocol
    snr: float
    seed: int
    use_phase: bool = False

    @property
    def te(self) -> np.ndarray:
        return self.protocol.positions

    @property
    def sigma(self) -> float:
        return AMPLITUDE / self.snr

    @property
    def is_for_t1(self) -> bool:
        return self.protocol.names[0] in T1_COLUMNS

    def phantom(self, number: int = 0) -> Phantom:
        if self.is_for_t1:
            return simulate_t1(self.shape, self.protocol, self.sigma, self.seed + number)
        draw = {"squares": simulate, "brain": simulate_brain, "diffusion": simulate_diffusion}[self.drawing]
        phantom = draw(self.shape, self.te, self.sigma, self.seed + number)
        return phantom.with_phase(self.te, self.sigma, self.seed + number) if self.use_phase else phantom

    def describe(self) -> str:
        fitted = find_shells(self.protocol).protocol if "b" in self.protocol else self.protocol
        noise = "the phase, and noise" if self.use_phase else "Rician noise"
        return f"{len(fitted)} {fitted.leading.samples} at {fitted.describe()}, with {noise} of sigma {self.sigma:g}"

    def write_names(self, path: Path) -> None:
        if self.drawing != "squares":
            write_table(path, [{"index": index, "name": name} for index, name in enumerate(TISSUES, 1)])


def write_phantom(out: Path, recipe: Recipe, overwrite: bool) -> None:
    """With its labels, its mask and its true maps."""
    with OutputFolder(out, "simulation.json", overwrite).open() as folder:
        phantom = recipe.phantom()
        volumes = {
            "phantom": abs(phantom.signals),
            "labels": phantom.labels,
            "mask": (phantom.labels > 0).astype(np.uint8),
        }
        volumes |= {"phantom_phase": np.angle(phantom.signals)} if recipe.use_phase else {}
        for name, values in (volumes | {f"truth_{name}": values for name, values in phantom.truth.items()}).items():
            _save(folder.staging / f"{name}.nii.gz", values)
        times = recipe.protocol.sidecar() if recipe.protocol.is_echo_train else {}
        write_json(folder.staging / "phantom.json", times | {"Simulated": True, "NoiseSigma": recipe.sigma})
        if recipe.is_for_t1:
            rows = [{name: recipe.protocol[name][i] for name in recipe.protocol} for i in range(len(recipe.protocol))]
            write_table(folder.staging / "protocol.tsv", rows)
        elif not recipe.protocol.is_echo_train:
            _write_gradients(folder.staging / "phantom", recipe.te)
        recipe.write_names(folder.staging / "labels.tsv")
        folder.publish(
            {
                "simulated": True,
                "shape": recipe.shape,
                **recipe.protocol.record(),
                "sigma": recipe.sigma,
                "seed": recipe.seed,
            }
        )
    log.info(f"Simulated {recipe.describe()}, in {out}")


def write_study(out: Path, recipe: Recipe, subjects: int, overwrite: bool) -> None:
    """A BIDS dataset, with its labels and masks in derivatives/labels."""
    description, derived = out / "dataset_description.json", out / "derivatives" / "labels"
    is_ours = description.is_file() and read_json(description).get("Name") == _STUDY
    if out.exists() and any(out.iterdir()) and not (overwrite and is_ours):
        raise InputError(f"{out} is not empty; choose another folder, or if it is a simulated study, use --overwrite")
    derived.mkdir(parents=True, exist_ok=True)
    about = {"Name": _STUDY, "BIDSVersion": "1.10.0", "GeneratedBy": [{"Name": "jaxtemper simulate"}]}
    write_json(description, about | {"DatasetType": "raw"})
    write_json(derived / description.name, about | {"DatasetType": "derivative"})
    recipe.write_names(derived / "dseg.tsv")
    for pattern in (
        "sub-*/anat/sub-*_echo-*_MEGRE.*",
        "sub-*/dwi/sub-*_dwi.*",
        *("sub-*/anat/sub-*_inv-*_IRT1.*", "sub-*/anat/sub-*_flip-*_VFA.*", "sub-*/fmap/sub-*_TB1map.*"),
        "derivatives/labels/sub-*/anat/sub-*_d*.nii.gz",
    ):
        for earlier in out.glob(pattern):
            earlier.unlink()

    names = [f"sub-{number:02}" for number in range(1, subjects + 1)]
    for number, name in enumerate(names):
        phantom = recipe.phantom(number)
        write = {"te": _write_echoes, "b": _write_diffusion}.get(recipe.protocol.names[0], _write_for_t1)
        write(out / name, recipe, phantom)
        _save(derived / name / "anat" / f"{name}_dseg.nii.gz", phantom.labels)
        _save(derived / name / "anat" / f"{name}_desc-brain_mask.nii.gz", (phantom.labels > 0).astype(np.uint8))
    rows = [{"participant_id": name, "group": "AB"[number % 2]} for number, name in enumerate(names)]
    write_table(out / "participants.tsv", rows)
    log.info(f"Simulated {counted(subjects, 'subject')}, each of {recipe.describe()}, in {out}")


def _write_echoes(subject: Path, recipe: Recipe, phantom: Phantom) -> None:
    for echo, te in enumerate(recipe.te):
        signal, sidecar = phantom.signals[..., echo], {"EchoTime": te, **_SIDECAR}
        parts = {"_part-mag": abs(signal), "_part-phase": np.angle(signal)} if recipe.use_phase else {"": signal}
        for part, values in parts.items():
            stem = subject / "anat" / f"{subject.name}_echo-{echo + 1}{part}_MEGRE"
            _save(stem.with_suffix(".nii.gz"), values)
            write_json(stem.with_suffix(".json"), sidecar | ({"Units": "rad"} if "phase" in part else {}))


def _write_diffusion(subject: Path, recipe: Recipe, phantom: Phantom) -> None:
    stem = subject / "dwi" / f"{subject.name}_dwi"
    _save(stem.with_suffix(".nii.gz"), phantom.signals)
    write_json(stem.with_suffix(".json"), _SIDECAR)
    _write_gradients(stem, recipe.te)


def _write_for_t1(subject: Path, recipe: Recipe, phantom: Phantom) -> None:
    protocol = recipe.protocol
    entity, suffix, sequence = ("inv", "IRT1", "IR") if "ti" in protocol.varying else ("flip", "VFA", "SPGR")
    for row in range(len(protocol)):
        stem = subject / "anat" / f"{subject.name}_{entity}-{row + 1}_{suffix}"
        settings = {column(name).bids_key or name: protocol[name][row] for name in protocol}
        _save(stem.with_suffix(".nii.gz"), phantom.signals[..., row])
        write_json(stem.with_suffix(".json"), settings | {"PulseSequenceType": sequence, **_SIDECAR})
    if "B1" in phantom.truth:
        _save(subject / "fmap" / f"{subject.name}_TB1map.nii.gz", 100 * phantom.truth["B1"])


def _write_gradients(stem: Path, b: np.ndarray) -> None:
    np.savetxt(stem.with_suffix(".bval"), b[None], "%g")
    np.savetxt(stem.with_suffix(".bvec"), directions(len(b)) * (b > 0)[None], "%.6f")


def _save(path: Path, values: np.ndarray) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nibabel.Nifti1Image(values, np.diag([2.0, 2.0, 2.0, 1.0]))
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = "simulated by jaxtemper"
    nibabel.save(image, path)
