"""Each paper's script, run as a user runs it, against the recomputed values."""

import os
import re
import subprocess
import sys

import jax
import matplotlib.image
import numpy as np
import pytest

from tests.reference import ROOT, case_named

FOLDER = ROOT / "examples" / "papers"

# For each printed row, where its numbers are: a case, then the keys within its value.
LI = {
    "K1, the grazer invades": "K1",
    "Hopf point in K": "hopf/K",
    "Re c1 there": "hopf_normal_form/c1/0",
    "K3, the fold": "K3",
    "state at the fold": "fold_state",
    "K2, where E2 and E3 meet": "K2",
    "eigenvalue of E2 at K2 (re, im)": "K2_type/E2",
    "K at which the cycle ends": "cycle_end",
    "K4, the grazer starves": "K4",
    "K at which the nullcline gets a kink": "nullcline_kink",
    "top of that nullcline": "nullcline_top",
}
ZHANG = {
    "P1 (tau, K)": "P1/tau P1/K",
    "P2 (tau, K)": "P2/tau P2/K",
    "P3 (tau, K)": "P3/tau P3/K",
    "P0 of Fig. 1b (tau, K)": "P0_fig1b/tau P0_fig1b/K",
    "Hopf tau at K = 0.7, main text": "hopf_tau_first/tau hopf_tau_second/tau",
    "tau at which the cycle ends, K = 0.87": "cycle_end_K0.87",
    "tau of extinction, K = 0.87": "extinction_K0.87",
    "slopes of S_0 at its zeros": "S0_slope_first S0_slope_second",
    "K1 and K4 at tau = 5": "K1_tau5 K4_tau5",
    "Hopf K at tau = 5": "hopf_K_tau5/K",
    "K3, the fold at tau = 5": "K3_tau5",
    "K at which the cycle ends, tau = 5": "cycle_end_tau5",
    "K2 at tau = 5": "K2_tau5",
    "K1 and K4 at tau = 100": "K1_tau100 K4_tau100",
    "K2 at tau = 100": "K2_tau100",
    "e at which the grazer invades": "extinction_e",
    "Hopf e at tau = 5": "hopf_e_tau5/e",
    "end of the red run of Fig. 11": "fig11_red_tau0.5/state",
    "q below which E5 exists": "q_upper",
    "q above which E5 exists": "q_lower",
    "Hopf q": "hopf_q/q",
    **{f"q at the {n} doubling": f"doubling_{n}" for n in ("first", "second", "third")},
    **{
        f"loops and period at q = {q}": f"cycle_q{q}/loops cycle_q{q}/period"
        for q in (0.0315, 0.0295, 0.0275, 0.0259)
    },
    "Lyapunov exponent at q = 0.025": "lyapunov_q0.025",
    "q at which chaos gives way to a cycle": "chaos_end",
}
DAI = {
    "beta2 at which switches in tau1 begin": "switch_onset_tau1/beta2",
    "beta2 at which switches in tau2 begin": "switch_onset_tau2/beta2",
    "beta2 at which the last Hopf tau1 vanishes": "stable_for_all_tau1",
    "beta2 at which the last Hopf tau2 vanishes": "stable_for_all_tau2",
    "first Hopf tau1 at beta2 = 0.2": "stable_intervals_beta2_0.2_tau2_0/intervals/0/1",
    "mu2, 2 Re c1 and T2 at beta2 = 0.2": " ".join(
        f"normal_form_beta2_0.2/{key}" for key in ("mu2", "beta2", "T2")
    ),
    "onset period at beta2 = 0.05 and 0.29": " ".join(
        f"normal_form_beta2_{beta2}/period" for beta2 in (0.05, 0.29)
    ),
    "first three Hopf tau1": "hopf_a0/tau1 hopf_b0/tau1 hopf_a1/tau1",
    "tau2**, the third interval closes": "tau2_double_star/tau2",
    "tau2*, the Hopf point at tau1 = 0": "hopf_tau2/tau2",
    "tau1 at the period doublings, tau2 = 1": "doubling_entry doubling_exit",
    **{
        f"loops and period at tau1 = {tau}": " ".join(
            f"attractor_beta2_0.7_tau1_{tau}/{key}" for key in ("loops", "period")
        )
        for tau in (41, 100)
    },
    **{
        f"stable intervals at beta2 = {beta2}": f"stable_intervals_beta2_{beta2}_tau2_0/count"
        for beta2 in (0.418, 0.7, 0.9)
    },
}
ZHAO = {
    "equilibrium of Example 2": "equilibrium",
    "tau*": "hopf/tau",
    "spacing of the crossings": "hopf_spacing",
    "modes that cross": "hopf_modes",
    "c1 in the paper's scaling (re, im)": "c1_paper_scaling",
    "f*, where tau* diverges": "f_star",
    "f and tau where Re c1 changes sign": "bautin_point/f bautin_point/tau",
    "Re c1 at f = 4": "normal_form_f4/c1/0",
    "period at tau = 6": "attractor_tau6/period",
}
STERPU = {
    "N_T1, phytoplankton appear": "N_T1",
    "N_T2, zooplankton appear, type II": "N_T2_holling2",
    "N_T2, zooplankton appear, type III": "N_T2_holling3",
    "N_T3 at tau = 5, weak": "N_T3_shape_1/N_T",
    "N_T3 at tau = 5, strong": "N_T3_shape_2/N_T",
    "Re c1 there, weak": "normal_form_shape_1/c1/0",
    "Re c1 there, strong": "normal_form_shape_2/c1/0",
    **{
        f"tau at the turns of N_T3, {name}": " ".join(
            f"N_T3_turning_points_shape_{shape}/{turn}/tau" for turn in ("maximum", "minimum")
        )
        for name, shape in (("weak", 1), ("strong", 2))
    },
    "tau at which the two curves cross": "weak_strong_crossing/tau",
    "period at N_T = 1.2, weak": "attractor_shape_1_N_T1.2/period",
    **{
        f"period at N_T = {total}, strong": f"attractor_shape_2_N_T{total}/period"
        for total in (1.05, 1.096, 1.2)
    },
}
NO_FOLDS = dict.fromkeys(("folds in tau at K = 0.7", "folds in K at tau = 100", "folds in e"), "0")
# The model of the cases, the rows with numbers, the rows with a verdict, and how many figures.
PAPERS = {
    "li2011": ("lke", LI, {"kind of point at K2": "border"}, 3),
    "zhang2022": ("lke_delay", ZHANG, NO_FOLDS, 10),
    "dai2019": ("nutrient_phytoplankton", DAI, {"its unstable multipliers": "0"}, 5),
    "zhao2016": ("scheffer_diffusive", ZHAO, {}, 6),
    "sterpu2023": ("closed_npz", STERPU, {"Hopf points below N_T = 2, type III": "0"}, 5),
}


def expected(model, places):
    """Each number of a row, with the tolerance of its case."""
    for place in places.split():
        name, *keys = place.split("/")
        case = case_named(f"{model}.{name}")
        value = case["value"]
        for key in keys:
            value = value[int(key) if key.isdecimal() else key]
        yield from ((number, case["tolerance"]) for number in np.ravel(value))


def check_rows(printed, model, numbers, verdicts):
    cells = [re.split(r"\s{2,}", line) for line in printed.splitlines()]
    computed = {row[0]: row[2] for row in cells if len(row) == 3}
    for name, places in numbers.items():
        pairs = zip(computed[name].split(", "), expected(model, places), strict=True)
        for text, (number, tolerance) in pairs:
            np.testing.assert_allclose(float(text), number, err_msg=name, **tolerance)
    assert {name: computed[name] for name in verdicts} == verdicts


def run_script(paper, folder):
    line = [sys.executable, "-W", "error::UserWarning", FOLDER / f"{paper}.py", folder]
    cache = {"JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir}
    return subprocess.run(line, capture_output=True, text=True, env=os.environ | cache)


@pytest.mark.slow
@pytest.mark.parametrize("paper", PAPERS)
@pytest.mark.optimised
def test_a_script_prints_the_recomputed_values_and_draws_its_figures(paper, tmp_path):
    model, numbers, verdicts, count = PAPERS[paper]
    done = run_script(paper, tmp_path)
    assert done.returncode == 0, done.stderr
    check_rows(done.stdout, model, numbers, verdicts)
    figures = list(tmp_path.glob("*.png"))
    assert len(figures) == count
    assert all(matplotlib.image.imread(path)[..., :3].std() > 0.02 for path in figures)


def test_a_script_overwrites_no_figure_unasked(tmp_path):
    (tmp_path / "li2011_fig16.png").write_text("precious")
    done = run_script("li2011", tmp_path)
    assert done.returncode == 2
    assert "--force" in done.stderr
    assert (tmp_path / "li2011_fig16.png").read_text() == "precious"


def test_the_scripts_use_public_names_alone():
    for paper in PAPERS:
        source = (FOLDER / f"{paper}.py").read_text()
        assert not re.findall(r"\._[a-z]\w*|from jaxplankton", source)
