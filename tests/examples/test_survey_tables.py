"""Tables 5 and 6 of Geist & Scherrer (2014), against an independent NumPy implementation."""

import importlib

import numpy as np
import pytest
from helpers import ROOT

# Its median errors over 300 Garnet problems, at the paper's settings. It gave none for LSPE.
MEDIANS = {
    "small_off": {
        "LSTD": 3.70,
        "FPKF": 4.71,
        "BRM": 10.36,
        "TD": 3.88,
        "GBRM": 10.32,
        "TDC": 8.11,
        "GTD2": 4.92,
    },
    "big_off": {
        "LSTD": 3.34,
        "FPKF": 5.55,
        "BRM": 6.54,
        "TD": 4.05,
        "GBRM": 10.63,
        "TDC": 9.10,
        "GTD2": 5.43,
    },
}


@pytest.mark.filterwarnings("ignore:BRM may have lost")  # At λ = 1 its trace can be huge.
@pytest.mark.parametrize("case", MEDIANS)
def test_half_of_our_errors_lie_below_each_median(case, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    survey, seeds = importlib.import_module("survey"), 150
    shares = {}
    for name, median in MEDIANS[case].items():
        result = survey.at_paper_setting(case, name, seeds=seeds, steps=10_000, window=0.1)
        shares[name] = float((result["error"] < median).mean())
    # Three standard errors, counting the sampling error of both sets of problems.
    margin = 3 * np.sqrt(0.25 / seeds + 0.25 / 300)
    assert shares == pytest.approx(dict.fromkeys(shares, 0.5), abs=margin)
