"""A command imports only what it needs, so that its first answer is quick."""

import pytest
from support import python

import fitting


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [(["--help"], "Usage"), (["fit", "--help"], "stretched"), (["fit", "no.nii", "--out", "x"], "no.nii does not")],
)
def test_help_and_a_missing_file_do_not_wait_for_jax(arguments, expected):
    output = python("-X", "importtime", "-m", "fitting.cli", *arguments)
    assert expected in output
    assert "typer" in output
    assert "jaxlib" not in output
    assert "numpy" not in output


def test_the_help_names_the_models_that_there_are(command):
    words = " ".join(command("fit", "--help").split())
    assert f"From {', '.join(sorted(fitting.models.BUILT_IN))}, or" in words
    assert (
        f"default: {','.join(fitting.models.DEFAULT_MODELS)}; adc,qdi,ctrw; ir,fractional_ir,tempered_ir; or vfa]"
        in words
    )


def test_nibabel_comes_without_pydicom_which_can_still_be_imported():
    script = (
        "import sys; from fitting.cli.parsing import import_nibabel_alone\n"
        "import_nibabel_alone()\n"
        "print('nibabel' in sys.modules, 'pydicom' in sys.modules)\n"
        "import pydicom; print(pydicom.Dataset.__name__)"
    )
    assert python("-c", script) == "True False\nDataset\n"
