//! The Kalman filter against adskalman and multicalc, on the same matrices.

use std::hint::black_box;

use adskalman::{
    KalmanFilterNoControl, ObservationModel, StateAndCovariance, TransitionModelLinearNoControl,
};
use multicalc::estimation::{KalmanFilter, KalmanModel};
use multicalc::linear_algebra::{Matrix, Vector};
use nalgebra::{Const, DimMin, SMatrix, SVector};
use statefold::SimdLevel;
use statefold::model::LinearGaussian;
use statefold::prelude::*;

use crate::Race;
use crate::support::System;
use crate::support::vehicles::{Accelerating, Circling, Data, Manoeuvring, STEPS, data, follow};

pub fn race(race: &mut Race) {
    dense::<2, 1>(race, "dense 2 x 1", true);
    dense::<6, 3>(race, "dense 6 x 3", true);
    dense::<12, 4>(race, "dense 12 x 4", true);
    dense::<6, 3>(race, "no gaps 6 x 3", false);
    accelerating(race);
    regimes(race);
}

/// The best level, and then AVX2 if that is another.
pub fn levels() -> Vec<(String, SimdLevel)> {
    let pinned = SimdLevel::available()
        .find(|level| level.to_string() == "AVX2" && *level != SimdLevel::best());
    [("statefold".into(), SimdLevel::best())]
        .into_iter()
        .chain(pinned.map(|level| ("statefold, AVX2".into(), level)))
        .collect()
}

fn dense<const D: usize, const P: usize>(race: &mut Race, name: &str, gaps: bool)
where
    Const<P>: DimMin<Const<P>, Output = Const<P>>,
{
    let system = black_box(System::<D, P>::dense());
    let model = system.model();
    against_both(race, name, &model, &data(&model, gaps), Peer::new(system), |_, _| false);
}

/// The peers fill in the entries that depend on `dt`, as their users would.
fn accelerating(race: &mut Race) {
    let model = black_box(Accelerating::default());
    let (h, r) = (SMatrix::identity(), SMatrix::identity() * model.blur().powi(2));
    let peer = Peer::new(System::<9, 3> { f: SMatrix::identity(), q: SMatrix::zeros(), h, r });
    let retime = |peer: &mut Peer<9, 3>, [dt]: [f64; 1]| {
        let [a, b, c, d, e] = [1, 2, 3, 4, 5].map(|power| model.jerk().powi(2) * dt.powi(power));
        let noise =
            [[e / 20.0, d / 8.0, c / 6.0], [d / 8.0, c / 3.0, b / 2.0], [c / 6.0, b / 2.0, a]];
        let moves = [[1.0, dt, dt * dt / 2.0], [0.0, 1.0, dt], [0.0, 0.0, 1.0]];
        for axis in 0..3 {
            for i in 0..3 {
                for j in 0..3 {
                    let (row, column) = (3 * i + axis, 3 * j + axis);
                    (peer.system.f[(row, column)], peer.ft[(column, row)]) =
                        (moves[i][j], moves[i][j]);
                    peer.system.q[(row, column)] = noise[i][j];
                }
            }
        }
        true
    };
    against_both(race, "declared 9 x 3", &model, &data(&model, true), peer, retime);
}

pub fn matrix<const R: usize, const C: usize>(own: &SMatrix<f64, R, C>) -> Matrix<R, C> {
    Matrix::new(own.transpose().data.0)
}

/// `retime` gives the peer a step's inputs, and says whether its matrices changed.
fn against_both<M, const D: usize, const P: usize, const U: usize>(
    race: &mut Race,
    name: &str,
    model: &M,
    data: &Data<P, U>,
    peer: Peer<D, P>,
    retime: impl Fn(&mut Peer<D, P>, [f64; U]) -> bool,
) where
    M: LinearGaussian<Real = f64, State = [f64; D], Observation = [f64; P], Input = [f64; U]>,
    Const<P>: DimMin<Const<P>, Output = Const<P>>,
{
    let adskalman = || {
        let mut peer = peer.clone();
        let start = StateAndCovariance::<f64, Const<D>>::new(SVector::zeros(), SMatrix::identity());
        let last = data[1..].iter().fold(start, |estimate, &(y, input)| {
            retime(&mut peer, input);
            let filter = KalmanFilterNoControl::<f64, Const<D>, Const<P>>::new(&peer, &peer);
            let estimate = filter.step(&estimate, &y.into()).unwrap();
            black_box(&estimate);
            estimate
        });
        last.state()[0]
    };
    let multicalc = || {
        let mut peer = peer.clone();
        let laws = KalmanModel {
            state_transition: matrix(&peer.system.f),
            measurement_model: matrix(&peer.system.h),
            process_noise: matrix(&peer.system.q),
            measurement_noise: matrix(&peer.system.r),
        };
        let mut filter = KalmanFilter::<D, P>::new(Vector::new([0.0; D]), Matrix::identity(), laws);
        for &(y, input) in &data[1..] {
            if retime(&mut peer, input) {
                // Each is the transpose of the other's layout.
                filter.set_state_transition(Matrix::new(peer.ft.data.0));
                filter.set_process_noise(Matrix::new(peer.system.q.data.0));
            }
            filter.predict();
            if !y[0].is_nan() {
                filter.update(Vector::new(y)).unwrap();
            }
            black_box(&filter);
        }
        filter.state()[0]
    };
    let peers = ["adskalman", "multicalc"].map(|library| format!("kalman/{name}/{library}"));
    race.time(&peers[0], STEPS, adskalman);
    race.time(&peers[1], STEPS, multicalc);
    for (label, level) in levels() {
        let (own, ours) = (format!("kalman/{name}/{label}"), || {
            follow(&mut model.kalman_filter().with_simd_level(level), data)
        });
        assert!((ours() - adskalman()).abs() < 1e-9 && (ours() - multicalc()).abs() < 1e-9);
        race.time(&own, STEPS, ours);
        peers.iter().for_each(|peer| race.compare(peer, &own));
    }
}

/// Three regimes, against the Kalman filter of one of them.
fn regimes(race: &mut Race) {
    let (model, one) = black_box((Manoeuvring::default(), Circling::default()));
    let (readings, own) = (data(&model, true), data(&one, true));
    race.time("imm/one regime", STEPS, || follow(&mut one.kalman_filter(), &own));
    for (label, level) in levels() {
        let name = format!("imm/three regimes/{label}");
        race.time(&name, STEPS, || {
            follow(&mut model.imm_filter().with_simd_level(level), &readings)
        });
        race.compare(&name, "imm/one regime");
    }
}

#[derive(Clone)]
struct Peer<const D: usize, const P: usize> {
    system: System<D, P>,
    ft: SMatrix<f64, D, D>,
    ht: SMatrix<f64, D, P>,
}

impl<const D: usize, const P: usize> Peer<D, P> {
    fn new(system: System<D, P>) -> Self {
        Self { ft: system.f.transpose(), ht: system.h.transpose(), system }
    }
}

impl<const D: usize, const P: usize> TransitionModelLinearNoControl<f64, Const<D>> for Peer<D, P> {
    fn F(&self) -> &SMatrix<f64, D, D> {
        &self.system.f
    }
    fn FT(&self) -> &SMatrix<f64, D, D> {
        &self.ft
    }
    fn Q(&self) -> &SMatrix<f64, D, D> {
        &self.system.q
    }
}

impl<const D: usize, const P: usize> ObservationModel<f64, Const<D>, Const<P>> for Peer<D, P>
where
    Const<P>: DimMin<Const<P>, Output = Const<P>>,
{
    fn H(&self) -> &SMatrix<f64, P, D> {
        &self.system.h
    }
    fn HT(&self) -> &SMatrix<f64, D, P> {
        &self.ht
    }
    fn R(&self) -> &SMatrix<f64, P, P> {
        &self.system.r
    }
}
