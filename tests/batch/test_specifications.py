from pathlib import Path

import pytest

from bvpareto_bayes.batch.specifications import fit_arguments, load_model, load_profile
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import DataWarning, InputError

ROOT, STORED = Path(__file__).parents[2], Path(__file__).parents[1] / "stored"
MODELS = sorted((ROOT / "models").glob("*.toml"))
SIMULATED = '[simulate]\nalpha = [1, 1, 1]\nrows = 50\n[model]\nfamily = "block-basu"\n'


def test_every_shipped_specification_is_valid():
    profiles = [load_profile(path) for path in (ROOT / "samplers").glob("*.toml")]
    assert {"default", "thorough", "lindley", "em"} <= {profile.name for profile in profiles}
    for model in map(load_model, MODELS):
        for rows, coverage in model.published.get("coverage", {}).items():
            (design,) = (design for design in model.designs() if design.rows == int(rows))
            assert coverage.keys() <= design.true_values().keys()


@pytest.mark.slow
def test_every_real_data_case_runs_and_converges(tmp_path, capsys):
    cases = [str(path) for path in MODELS if load_model(path).data]
    assert main(["run", *cases, "--out", str(tmp_path), "--seed", "1", "--cores", "1"]) == 0
    assert capsys.readouterr().out.startswith(f"{len(cases)} ok, 0 unconverged, 0 failed")
    assert len(list(tmp_path.glob("*.nc"))) == len(cases) > 10


def test_a_profile_that_knows_no_rounding_says_that_it_sets_a_resolution_aside():
    options = load_model(ROOT / "models/abalone-weights.toml").options
    with pytest.warns(DataWarning, match="as exact, not as rounded to 0.0005"):
        assert fit_arguments(options, load_profile(ROOT / "samplers/em.toml"))["resolution"] == 0
    assert fit_arguments(options, load_profile(ROOT / "samplers/step-out.toml"))["resolution"] == 0.0005


def test_stored_formats_still_load_whole():
    model, profile = load_model(STORED / "format-1-model.toml"), load_profile(STORED / "format-1-sampler.toml")
    assert model.data == {"source": ["abalone"], "where": {"sex": ["F", "M"]}, "by": "sex"}
    assert model.options == {
        "family": "block-basu",
        "threshold": [0.5, 0.25],
        "scale": "shared",
        "resolution": 0.0005,
        "columns": ["shucked_weight", "viscera_weight"],
        "priors": {"sigma": "LogNormal(mu=0, sigma=1)"},
    }
    assert (profile.options, profile.priors) == (
        {"method": "importance", "draws": 500, "chains": 2},
        {"alpha": "Gamma(2, 0.5)"},
    )
    (design,) = load_model(STORED / "format-1-design.toml").designs()
    assert (design.rows, design.true_values()["theta"], design.options["resolution"]) == (80, 0.4, [0.01, 0.01])


@pytest.mark.parametrize(
    ("load", "text", "message"),
    [
        (load_model, SIMULATED + "treshold = 3", "model.treshold.*Did you mean 'threshold'"),
        (load_model, SIMULATED + "loc = true", "model.loc: It must be"),
        (load_model, SIMULATED + 'threshold = [1, "a"]', "model.threshold"),
        (load_model, SIMULATED + 'scale = "common"', "model.scale"),
        (load_model, SIMULATED + '[priors]\nalpha = "Gama(1, 1)"', "priors.alpha: Unknown prior"),
        (load_model, SIMULATED.replace("[1, 1, 1]", "[1, -1, 1]"), "simulate: alpha must be positive"),
        (load_model, SIMULATED.replace("rows = 50", ""), "simulate: The key rows is missing"),
        (load_model, SIMULATED.replace("block-basu", "basu"), "model.family: Unknown family"),
        (load_model, "format = 2\n" + SIMULATED, "format: it is 2"),
        (load_model, "[model]", r"\[data\] or a \[simulate\]"),
        (load_model, "[model", "not valid TOML"),
        (load_profile, "[sampler]\ndraws = 0", "sampler.draws: draws must be"),
        (load_profile, '[sampler]\nmethod = "hmc"', "sampler.method: Unknown method"),
        (load_profile, '[mle]\nmethod = "gem"', "mle.method: Unknown method"),
    ],
)
def test_errors_name_the_file_and_the_key(load, text, message, tmp_path):
    (path := tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=rf"bad\.toml.*{message}"):
        load(path)
