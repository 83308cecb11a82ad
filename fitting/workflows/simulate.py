"""Write the simulated phantom."""

from pathlib import Path

import nibabel
import numpy as np

from ..io.folder import OutputFolder
from ..io.text import write_json
from ..simulation.phantom import AMPLITUDE, simulate
from .options import Say
from .summary import describe_times


def write_phantom(
    out: Path, shape: tuple[int, ...], te: np.ndarray, snr: float, seed: int, overwrite: bool, say: Say
) -> None:
    sigma = AMPLITUDE / snr
    with OutputFolder(out, "simulation.json", overwrite).open() as folder:
        phantom = simulate(shape, te, sigma, seed)
        volumes = {"phantom": phantom.signals, "labels": phantom.labels, "mask": (phantom.labels > 0).astype(np.uint8)}
        for name, values in (volumes | {f"truth_{name}": values for name, values in phantom.truth.items()}).items():
            image = nibabel.Nifti1Image(values, np.diag([2.0, 2.0, 2.0, 1.0]))
            image.header.set_xyzt_units("mm")
            image.header["descrip"] = "simulated by jaxtemper"
            nibabel.save(image, folder.staging / f"{name}.nii.gz")
        write_json(folder.staging / "phantom.json", {"EchoTime": te, "Simulated": True, "NoiseSigma": sigma})
        folder.publish({"simulated": True, "shape": shape, "te": te, "sigma": sigma, "seed": seed})
    say(f"Simulated {len(te)} echoes at {describe_times(te.tolist())}, with Rician noise of sigma {sigma:g}, in {out}")
