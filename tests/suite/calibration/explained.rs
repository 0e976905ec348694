//! A model's matrices and its unobservable directions, against what geometry says.

use nalgebra::{UnitQuaternion, Vector3};
use statefold::{Error, prelude::*};

use crate::support::{MISSING, assert_all_close};

model! {
    pub struct Tilt {
        state attitude: Rotation;
        obs accel[3];
        input dt >= 0, gyro[3];
        init { attitude ~ Normal(Rotation::identity(), 0.3); }
        step { next(attitude) ~ Normal(attitude * Rotation::from_scaled_axis(dt * gyro), 0.002 * sqrt(dt)); }
        observe { accel ~ Normal(attitude.inverse() * [0, 0, 9.81], 0.1); }
    }
}

#[test]
fn the_matrices_of_an_attitude_are_those_of_its_error() -> Result<(), Error> {
    let (start, gyro) = (Vector3::new(0.4, -1.0, 2.0), Vector3::new(1.0, 2.0, -3.0));
    let found =
        Tilt::new()?.extended_filter().linearised_with(start.into(), [0.25, 1.0, 2.0, -3.0], 0)?;
    let up = UnitQuaternion::from_scaled_axis(start).inverse() * Vector3::z() * 9.81;
    let back = UnitQuaternion::from_scaled_axis(-0.25 * gyro).to_rotation_matrix();
    assert_all_close(found.transition.as_slice(), back.matrix().as_slice(), 1e-14);
    assert_all_close(found.observation.as_slice(), up.cross_matrix().as_slice(), 1e-13);
    assert_all_close(
        &[found.transition_noise[0], found.observation_noise[4]],
        &[1e-6, 0.01],
        1e-16,
    );
    Ok(())
}

#[test]
fn gravity_hides_the_turn_about_itself_however_the_body_moves() -> Result<(), Error> {
    let filter = Tilt::new()?.extended_filter();
    let inputs: Vec<_> = (0..500).map(|t| [0.01, f64::from(t).sin(), 2.0, -1.0]).collect();
    let level = filter.observability_with([0.0, 0.0, 1.0], &[[0.0; 3]; 500], &inputs)?;
    assert_eq!(level.to_string(), "attitude[2] is not observable");

    let start = Vector3::new(0.4, -1.0, 2.0);
    let up = UnitQuaternion::from_scaled_axis(start).inverse() * Vector3::z();
    let [direction] =
        &filter.observability_with(start.into(), &[[0.0; 3]; 500], &inputs)?.unobservable[..]
    else {
        panic!()
    };
    let changes: Vec<_> = direction.changes.iter().map(|(_, change)| *change).collect();
    assert_all_close(&changes, (up / up.x).as_slice(), 1e-9);

    let blind = filter.observability_with([0.0; 3], &[[MISSING; 3]; 500], &inputs)?;
    assert_eq!(blind.unobservable.len(), 3);
    Ok(())
}
