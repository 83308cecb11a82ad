"""Writers of simulated exports, as scanners make them. The identifiers are dummies."""

import h5py
import numpy as np
import pydicom
from pydicom.uid import EnhancedMRImageStorage, ExplicitVRLittleEndian, MRImageStorage, generate_uid
from support import TE, small_scan

PATIENT = {"PatientName": "Testsubject^Simulated", "PatientID": "ZX90417", "PatientBirthDate": "19020304"}
# The first five of the usual times keep these exports small.
TIMES = TE[:5]
ECHOES = small_scan((6, 5, 4))[0][..., :5]


def item(**fields):
    dataset = pydicom.Dataset()
    dataset.update(fields)
    return dataset


def dicom_file(path, kind, series, pixels, **fields):
    """The pixels are stored 30 times larger. A field that is None is left out."""
    dataset = item(SOPClassUID=kind, SOPInstanceUID=generate_uid(), Modality="MR", Manufacturer="Simulated", **PATIENT)
    dataset.update({"StudyInstanceUID": "1.2.3", "SeriesInstanceUID": f"1.2.3.{series}", "SeriesNumber": series})
    fields = {"ImageType": ["ORIGINAL", "PRIMARY", "M"], "SeriesDescription": "T2 of Testsubject", **fields}
    dataset.update({name: value for name, value in fields.items() if value is not None})
    dataset.file_meta = pydicom.dataset.FileMetaDataset(item(TransferSyntaxUID=ExplicitVRLittleEndian))
    dataset.set_pixel_data(np.ascontiguousarray(np.round(30 * pixels), np.int16), "MONOCHROME2", 16)
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)


def dicom_volume(folder, values, echo, series=5, tag="", instance=0, **fields):
    """A file for each slice of echo number `echo`, which counts from 1."""
    for z in range(values.shape[2]):
        own = {
            "ImagePositionPatient": [0, 0, 2 * z],
            "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
            "PixelSpacing": [1, 1],
            "SliceThickness": 2,
            "EchoTime": round(1e3 * TE[echo - 1], 4),
            "EchoNumbers": echo,
            "InstanceNumber": instance + 10 * echo + z,
            "RepetitionTime": 400,
            "FlipAngle": 30,
        }
        path = folder / f"IM{series}_{echo}_{z}{tag}"
        dicom_file(path, MRImageStorage, series, values[:, ::-1, z].T, **own | fields)


def dicom_train(folder, data=ECHOES, each=lambda echo: {}, **fields):
    """`each` gives the fields that differ between the echoes."""
    for echo in range(1, 1 + data.shape[3]):
        dicom_volume(folder, data[..., echo - 1], echo, **fields | each(echo))
    return folder


def enhanced_dicom(path, frames):
    """Each frame is its pixels, its slice from 0, its echo time in ms and its FrameType."""
    groups, echoes = [], list(dict.fromkeys((time, *kind) for _, _, time, kind in frames))
    for _, z, time, kind in frames:
        indices = [1, z + 1, 1 + echoes.index((time, *kind))]
        group = item(
            MREchoSequence=[item(EffectiveEchoTime=time)],
            MRImageFrameTypeSequence=[item(FrameType=kind)],
            FrameContentSequence=[item(InStackPositionNumber=z + 1, StackID="1", DimensionIndexValues=indices)],
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, 2 * z])],
            PlaneOrientationSequence=[item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])],
            PixelMeasuresSequence=[item(PixelSpacing=[1, 1], SliceThickness=2)],
        )
        groups.append(group)
    pixels = np.array([frame[0][:, ::-1].T for frame in frames])
    dicom_file(path, EnhancedMRImageStorage, 3, pixels, PerFrameFunctionalGroupsSequence=groups, Manufacturer="Philips")
    return path


def parrec(path, lines, number=4, repetition=400, gradients=()):
    """Each line is a slice of `ECHOES`' shape: its pixels, slice, echo number, dynamic, image type and time in s. Any
    `gradients` have each line's b-value and direction."""
    general = {
        "Acquisition nr": number,
        "Repetition time [ms]": repetition,
        "Max. number of cardiac phases": 1,
        "Max. number of echoes": max(line[2] for line in lines),
        "Max. number of slices/locations": 4,
        "Max. number of dynamics": max(line[3] for line in lines),
        "Max. number of diffusion values": 1,
        "Max. number of gradient orients": 1,
        "Dynamic scan      <0=no 1=yes> ?": 1,
        "Diffusion         <0=no 1=yes> ?": 0,
        "Angulation midslice(ap,fh,rl)[degr]": "0 0 0",
        "Off Centre midslice(ap,fh,rl) [mm]": "0 0 0",
    }
    text = ["# CLINICAL TRYOUT   Research image export tool   V4.2", *(f". {k} : {v}" for k, v in general.items())]
    for index, (_, z, echo, dynamic, kind, time) in enumerate(lines):
        values = np.zeros(49, object)
        values[:11] = z, echo, dynamic, 1, kind, 2, index, 16, 100, 6, 5
        values[[12, 13, 22, 25, 28, 29, 30, 35]] = 1, 1, 2, 1, 1, 1, round(1e3 * time, 3), 30
        if gradients:
            values[[33, 45, 46, 47]] = gradients[index]
        text.append(" ".join(map(str, values)))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".PAR").write_text("\n".join(text) + "\n")
    path.with_suffix(".REC").write_bytes(b"".join(np.uint16(np.round(30 * line[0])).tobytes("F") for line in lines))
    return path.with_suffix(".PAR")


def save_v73(path, variables):
    """As MATLAB does. A list becomes a cell array."""

    def store(file, name, value):
        stored = np.atleast_2d(value).T
        kind = "logical" if stored.dtype == bool else "double"
        if np.iscomplexobj(stored):
            stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
        dataset = file.create_dataset(name, data=stored.astype("u1") if kind == "logical" else stored)
        dataset.attrs["MATLAB_class"] = np.bytes_(kind)
        return dataset

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if isinstance(value, list):
                cells = [[store(file, f"#refs#/{name}{i}", cell).ref] for i, cell in enumerate(value)]
                file.create_dataset(name, data=cells, dtype=h5py.ref_dtype).attrs["MATLAB_class"] = np.bytes_("cell")
            else:
                store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
