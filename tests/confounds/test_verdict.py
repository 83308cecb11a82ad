import numpy as np
import pytest
from scipy import integrate
from support import TE, read_json, save

import fitting
from benchmarks import dense_search
from fitting.report.explanations import about_other_explanations

B, TRAIN = np.array([0, 250, 500, 1000, 1500, 2000, 3000, 4000, 6000.0]), 0.01 * np.arange(1, 17)


def powder(b, along, across):
    return integrate.quad(lambda cos: np.exp(-b * (across + (along - across) * cos**2)), 0, 1, epsabs=1e-12)[0]


@pytest.mark.parametrize(("along", "across"), [(1.7e-3, 0.3e-3), (1e-2, 1e-5), (1e-3, 1e-3)])
def test_powder_is_the_mean_over_directions(along, across):
    b = np.append(B, 10_000)
    found = fitting.MODELS["powder"](A0=1.0, Dpar=along, Dperp=across)(b)
    np.testing.assert_allclose(found, [powder(one, along, across) for one in b], atol=1e-8)


def test_the_new_rivals_recover_their_truths():
    fit = fitting.fit([powder(b, 1.7e-3, 0.3e-3) for b in B], b=B, models="powder")["powder"]
    assert (fit.params["Dpar"], fit.params["Dperp"]) == pytest.approx((1.7e-3, 0.3e-3), rel=1e-4)
    decay = np.sinc(33 * TE) * np.exp(-TE / 0.04)
    for signal, use_phase in ((abs(decay), False), (decay + 0j, True)):
        fit = fitting.fit(signal, TE, "sinc", use_phase=use_phase)["sinc"]
        assert (fit.params["spread"], fit.params["T2"]) == pytest.approx((33, 0.04), rel=1e-4)


def test_a_users_model_keeps_its_code_and_a_name_that_is_now_built_in():
    @fitting.model(T=fitting.Parameter(0.001, 1.0, log=True))
    def sinc(t, T):
        return 1 / (1 + t / T)

    result = fitting.fit(1 / (1 + TE / 0.02), TE, ["mono", sinc])
    assert result.codes == {"mono": 1, "sinc": 9}
    assert result["sinc"].params["T"] == pytest.approx(0.02, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("curve", "sidecar", "models", "winner"),
    [
        (np.sinc(14 * TE) * np.exp(-TE / 0.05), {"ScanningSequence": "GR"}, "mono,tempered", ("sinc", "gaussian")),
        (
            fitting.Fractional(1.0, 0.04, 0.7)(TE),
            {"ScanningSequence": "GR", "MagneticFieldStrength": 3},
            "mono,fractional",
            (),
        ),
        (
            0.3 * np.exp(-TRAIN / 0.02) + 0.7 * np.exp(-TRAIN / 0.1),
            {"ScanningSequence": "SE"},
            "mono,fractional",
            ("biexp",),
        ),
        (
            dense_search.isochromats(TRAIN, np.array([[0.03]]), np.array([[120.0]]), 1.0)[0],
            {"ScanningSequence": "SE"},
            "mono,fractional --echoes even --fix C=0",
            ("epg",),
        ),
        (np.array([powder(b, 2e-3, 0.2e-3) for b in B]), {}, "adc,qdi", ("powder",)),
    ],
    ids=["gradient", "truly fractional", "two pools", "stimulated echoes", "anisotropy"],
)
def test_a_fractional_model_is_supported_only_if_it_beats_the_rivals(curve, sidecar, models, winner, command, tmp_path):
    signals = 1000 * np.asarray(curve) + np.random.default_rng(0).normal(0, 1.5, (8, 8, 1, len(curve)))
    samples = ("--bval", ",".join(map(str, B))) if len(curve) == len(B) else ()
    times = {} if samples else {"EchoTime": (TE if len(curve) == len(TE) else TRAIN).tolist()}
    scan, mask = save(tmp_path / "scan.nii", signals, sidecar | times), save(tmp_path / "mask.nii", np.ones((8, 8, 1)))
    arguments = "fit", scan, *samples, "--mask", mask, "--models", *models.split(), "--out"
    assert "were not tried" in command(*arguments, tmp_path / "plain", "--no-report")

    printed = command(*arguments, tmp_path / "out", "--posterior", "--sigma", 1.5)
    verdict = read_json(tmp_path / "out/summary.json")["verdict"]
    assert verdict["share"] > 0.9
    assert sum(verdict["lost_to"][name] for name in winner) > 0.9 if winner else verdict["surviving"] > 0.9
    claim = "The data do not support a fractional model" if winner else "The data support a fractional model"
    assert claim in printed
    assert claim in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("share", "surviving", "claim"),
    [
        (0.5, 0.11, "The data support a fractional model in about 6% of the voxels"),
        (0.5, 0.09, "The data do not support a fractional model. It wins"),
        (0.5, None, "no ordinary explanation could be tried"),
        (0.0, None, "wins in none"),
    ],
)
def test_the_verdict_on_both_sides_of_its_threshold(share, surviving, claim):
    verdict = {"was_tried": True, "supported": share * (surviving or 0)}
    (sentence,) = about_other_explanations({"verdict": verdict | {"share": share, "surviving": surviving}}, "voxels")
    assert claim in sentence
