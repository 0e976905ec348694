"""The numbers, against statsmodels, filterpy and NumPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from conftest import LEVEL, ROOT
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from scipy import optimize, stats

import statefold


def peer_of(nile: pd.DataFrame) -> sm.tsa.UnobservedComponents:
    return sm.tsa.UnobservedComponents(nile["volume"].to_numpy(), "local level", use_exact_diffuse=True)


def test_a_fit_reaches_the_maximum_that_statsmodels_finds(level: statefold.Fit, nile: pd.DataFrame) -> None:
    peer = peer_of(nile).fit(disp=False, cov_type="approx", method="nm", maxiter=2000, xtol=1e-8, ftol=1e-10)
    assert level.converged and level.engine == "kalman"
    assert level.log_likelihood == pytest.approx(peer.llf, abs=1e-5)
    errors = peer.bse / (2 * np.sqrt(peer.params))
    assert_allclose(level.standard_errors, errors, rtol=0.02)
    assert np.all(np.abs(level.params - np.sqrt(peer.params)) < 0.01 * errors)
    assert "kalman" in level.summary() and "pace" in level.summary()


def test_filtering_smoothing_and_forecasts_agree_with_statsmodels(level: statefold.Fit, nile: pd.DataFrame) -> None:
    peer = peer_of(nile).smooth(level.params.to_numpy() ** 2)
    filtered, smoothed, ahead = level.filter(nile), level.smooth(nile), level.forecast(nile, 5, level=0.9)
    assert smoothed.mean.index.equals(nile.index) and list(smoothed.deviation) == ["level"]
    assert_allclose(filtered.mean["level"], peer.filtered_state[0])
    assert_allclose(smoothed.mean["level"], peer.smoothed_state[0])
    assert_allclose(smoothed.deviation["level"] ** 2, peer.smoothed_state_cov[0, 0])
    assert_allclose([filtered.log_likelihood, smoothed.log_likelihood, filtered.log_density.sum()], peer.llf)
    assert list(ahead.mean.index) == [1971, 1972, 1973, 1974, 1975]
    assert_allclose(np.c_[ahead.lower["volume"], ahead.upper["volume"]], peer.get_forecast(5).conf_int(alpha=0.1))
    assert_allclose((ahead.upper - ahead.mean)["level"], stats.norm.ppf(0.95) * ahead.deviation["level"], rtol=1e-6)


def test_the_gradient_is_the_score_of_statsmodels(level: statefold.Fit, nile: pd.DataFrame) -> None:
    deviations, peer = np.array([100.0, 60.0]), peer_of(nile)
    height, slopes = level.with_params(noise=100, pace=60).likelihood_gradient(nile)
    assert height == pytest.approx(peer.loglike(deviations**2))
    assert_allclose(slopes, 2 * deviations * peer.score(deviations**2), rtol=1e-5)


def test_a_fixed_parameter_is_held(nile: pd.DataFrame) -> None:
    fit = statefold.Model(LEVEL).fit(nile, fixed={"pace": 30})
    peer = peer_of(nile).fit_constrained({"sigma2.level": 900}, disp=False, method="nm", maxiter=500)
    assert (fit.params["pace"], fit.standard_errors["pace"]) == (30, 0)
    assert fit.log_likelihood == pytest.approx(peer.llf, abs=1e-4) and fit.aic == 2 - 2 * fit.log_likelihood


def test_several_series_reach_the_maximum_of_their_sum(level: statefold.Fit, nile: pd.DataFrame) -> None:
    parts = [nile[:45], nile[45:]]
    peers = [peer_of(part) for part in parts]

    def best(noises: list[int]) -> optimize.OptimizeResult:
        """The pace comes first, and each part takes its noise from the given place."""

        def loss(values: np.ndarray) -> float:
            return -sum(peer.loglike(values[[k, 0]] ** 2) for peer, k in zip(peers, noises, strict=True))

        return optimize.minimize(loss, [40] + [120] * max(noises), method="Nelder-Mead")

    shared, apart = level.fit(parts), statefold.Model(LEVEL).fit_jointly(parts, separate=["noise"])
    assert shared.log_likelihood == pytest.approx(-best([1, 1]).fun, abs=1e-4)
    assert f"log-likelihood {shared.log_likelihood:.3f}" in shared.summary() and "100 steps" in shared.summary()
    assert_allclose([apart[1].params["pace"], *(own.params["noise"] for own in apart)], best([1, 2]).x, rtol=2e-3)
    assert f"log-likelihood {apart[1].filter(parts[1]).log_likelihood:.3f}" in apart[1].summary()


def test_diagnostics_judge_the_innovations_of_statsmodels(level: statefold.Fit, nile: pd.DataFrame) -> None:
    scores = peer_of(nile).filter(level.params.to_numpy() ** 2).standardized_forecasts_error[0]
    report, is_read = level.diagnose(nile), nile["volume"].notna().to_numpy() & (np.arange(100) > 0)
    assert_allclose(report.transforms["volume"][is_read], stats.norm.cdf(scores[is_read]), atol=1e-7)
    assert report.is_sound and report.checks.loc["volume", "readings"] == is_read.sum()
    timid = level.with_params(noise=20, pace=5).diagnose(nile)
    assert not timid.is_sound and timid.checks.loc["volume", "spread"] < 1e-6 and "`volume`" in timid.summary()
    assert len(report.plot().axes) == 3


def test_the_posterior_is_that_of_a_dense_grid(level: statefold.Fit, nile: pd.DataFrame) -> None:
    posterior = level.sample_posterior(nile, fixed=["pace"], chains=2, draws=500, seed=1)
    noises, peer = np.linspace(70, 200, 131), peer_of(nile)
    heights = np.array([peer.loglike(np.array([noise, level.params["pace"]]) ** 2) for noise in noises])
    weights = np.exp(heights - heights.max()) * stats.lognorm.pdf(noises, 2, scale=np.exp(5))
    mean = np.average(noises, weights=weights)
    error = np.sqrt(np.average((noises - mean) ** 2, weights=weights) / posterior.effective_sample_size["noise"])
    assert abs(posterior.draws["noise"].mean() - mean) < 5 * error and posterior.r_hat["noise"] < 1.05
    assert_allclose(posterior.to_arviz().posterior["noise"][1], posterior.draws.loc[1, "noise"])


def test_inputs_and_vectors_agree_with_filterpy(cart: statefold.Model, drive: pd.DataFrame) -> None:
    peer = KalmanFilter(2, 2, dim_u=1)
    peer.x, peer.P, peer.H, peer.R = (
        np.array([1e6, 0]),
        np.diag([100.0, 1]),
        np.array([[1, 0], [1, 1]]),
        np.diag([1, 9]),
    )
    model = cart.with_params({"noise[1]": 3})
    filtered, by_hand = model.filter(drive), model.start()
    for t, (_, row) in enumerate(drive.iterrows()):
        if t > 0:
            moves, noise = np.array([[1, row["dt"]], [0, 1]]), np.diag([0, 0.09 * row["dt"]])
            peer.predict(u=np.array([row["force"]]), B=np.array([[0], [row["dt"]]]), F=moves, Q=noise)
        readings = row[["fix[0]", "fix[1]"]].to_numpy()
        peer.update(None if np.isnan(readings[0]) else readings)
        assert_allclose(filtered.mean.iloc[t], peer.x, rtol=0, atol=1e-7)
        assert_allclose(filtered.covariance[t], peer.P, rtol=1e-8, atol=1e-12)
        assert by_hand.step(row).mean.tolist() == filtered.mean.iloc[t].tolist()
    assert (by_hand.steps, by_hand.log_likelihood) == (len(drive), filtered.log_likelihood)


def test_a_filter_is_steered_by_hand(cart: statefold.Model) -> None:
    running = cart.start()
    running.step(fix=[1e6, np.nan], dt=0, force=0)
    running.set_state([5, 2], [[1, 0], [0, 4]])
    running.set_params({"shake": 1, "noise": [2, 3]})
    # The readings differ by the speed, whose mean is then 2 + 4 and whose variance is 4 + 4.
    law, spread, inputs = stats.norm(6, np.sqrt(8 + 4 + 9)), {"fix": [-1, 1]}, {"dt": 4, "force": 1}
    assert running.quantile(spread, 0.05, **inputs) == pytest.approx(law.ppf(0.05))
    assert running.shortfall(spread, 0.05, **inputs) == pytest.approx(law.expect(ub=law.ppf(0.05), conditional=True))
    assert running.cdf("fix[0]", 13, **inputs) == pytest.approx(0.5)
    assert_allclose(running.forecast(inputs={"dt": [4, 1], "force": [1, 0]}).mean["position"], [13, 19])
    assert running.steps == 1


def test_late_readings_give_the_ordered_run(cart: statefold.Model) -> None:
    running = cart.start_timed(window=1, gates={"fix": statefold.Gate(1e-4)})
    running.set_inputs(100, force=0.5)
    readings = {100: [1e6, 1e6 + 1], 101: [1e6 + 1, np.nan], 100.5: [5e6, 5e6], 100.25: [1e6 + 2, 1e6]}
    verdicts = [running.update(time, "fix", values) for time, values in readings.items()]
    assert [own.verdict for own in verdicts] == ["accepted", "accepted", "rejected", "accepted"]
    with pytest.raises(statefold.DataError, match="late"):
        running.update(99.9, "fix", [1e6, 1e6])

    rows = [[*readings[100], 0], [*readings[100.25], 0.25], [np.nan, np.nan, 0.25], [*readings[101], 0.5]]
    ordered = np.c_[rows, [0.5] * 4]
    assert_allclose(pickle.loads(pickle.dumps(running)).estimate.mean, cart.filter(ordered).mean.iloc[-1], rtol=1e-10)
    expected = cart.forecast(ordered[:1], inputs=[[0.25, 0.5]]).mean.iloc[0, 2:]
    assert_allclose(verdicts[3].residual, readings[100.25] - expected, atol=1e-8)


def test_simulations_are_calibrated_and_lead_back_to_their_parameters(
    cart: statefold.Model, drive: pd.DataFrame
) -> None:
    fit = cart.fit(drive)
    assert np.all(np.abs(fit.params - cart.params) < 4 * fit.standard_errors)
    calibration = cart.calibrate(inputs=drive, runs=20)
    assert calibration.is_calibrated and calibration.steps == 8000
    # Errors stay correlated for some ten steps.
    assert_allclose(calibration.states["normalised_squared_error"], 1, atol=5 * np.sqrt(2 * 10 / 8000))


def test_regimes_agree_with_statsmodels() -> None:
    growth = pd.read_csv(ROOT / "examples/data/us_gdp_growth.csv", index_col="quarter")["growth"]
    fit = statefold.Model("TwoRegimes").fit(growth)
    names = ["moves[0, 0]", "moves[1, 0]", "mean[0]", "mean[1]", "variance[0]", "variance[1]"]
    model = sm.tsa.MarkovRegression(growth.to_numpy(), 2, switching_variance=True)
    peer = model.smooth(fit.params[names].to_numpy())
    assert fit.engine == "grid" and fit.log_likelihood == pytest.approx(peer.llf)
    assert fit.log_likelihood > model.fit().llf - 1e-4
    assert_allclose(fit.smooth(growth).mean["regime"], peer.smoothed_marginal_probabilities[:, 1], atol=1e-9)
    running = fit.start()
    running.step(y=growth.iloc[0])
    assert_allclose(running.regime_probabilities(), peer.filtered_marginal_probabilities[0])


def test_particles_agree_with_a_dense_grid(returns: "pd.Series[float]") -> None:
    expected = pd.read_csv(ROOT / "tests/data/ecb_usd_expected.csv")[:500]
    model = statefold.Model("StochVol", {"mu": -1.3, "phi": 0.99, "sigma": 0.1}, engine="particle", size=2048)
    filtered = model.filter(returns[:500], seed=1)
    # Each step's error is about that of 200 independent draws.
    gaps = (filtered.mean["x"].to_numpy() - expected["filtered_mean"]) / filtered.deviation["x"].to_numpy()
    assert np.sqrt(np.mean(gaps**2)) < 2 / np.sqrt(200)
    assert model.filter(returns[:500], seed=1).mean.equals(filtered.mean)
    assert not model.filter(returns[:500], seed=2).mean.equals(filtered.mean)


def test_a_table_is_read_as_numpy_reads_it() -> None:
    text = """struct Battery {
        param noise > 0 = 1e-6; table voltage(charge); state charge, drain; obs volts;
        init { charge ~ Normal(0.5, 0.2); drain ~ Normal(0, 0.01); }
        step { next(charge) ~ Normal(charge - drain, 0.001); next(drain) = drain; }
        observe { volts ~ Normal(voltage(charge), noise); }
    }"""
    knots, volts = [0, 0.1, 0.9, 1], [3, 3.5, 3.9, 4.2]
    model = statefold.Model(text, tables={"voltage": statefold.Table(knots, volts)})
    path = model.simulate(20, seed=3)
    assert model.engine == "extended"
    assert_allclose(path["volts"], np.interp(path["charge"], knots, volts), atol=1e-5)
    assert model.smooth([3.8]).mean["charge"][0] == pytest.approx(0.7)
    with pytest.raises(statefold.ModelError, match="voltage"):
        statefold.Model(text)
