//! k-means, seeded as by Arthur and Vassilvitskii (2007).

use alloc::{vec, vec::Vec};

use super::count;
use super::data::Data;
use crate::dist::Draws;
use crate::numeric::{Generator, Stream};

/// Enough points to place the centres.
const POINTS: usize = 4096;
const ITERATIONS: usize = 60;

/// Each step's cluster, by its first `width` columns.
pub(super) fn label(data: &Data, width: usize, clusters: usize, seed: u64) -> Vec<usize> {
    let centres = centres(data, width, clusters, seed);
    (0..data.rows()).map(|t| nearest(&centres, data.row(t)).0).collect()
}

/// The centres rise with the first column.
pub(super) fn centres(data: &Data, width: usize, clusters: usize, seed: u64) -> Vec<Vec<f64>> {
    let point = |t: usize| &data.row(t)[..width];
    let points: Vec<_> =
        (0..data.rows()).step_by(data.rows().div_ceil(POINTS)).map(point).collect();
    let mut draws = Draws::from(Generator::for_stream(seed, Stream::Training));
    let (mut centres, mut distances) = (Vec::<Vec<f64>>::new(), vec![1.0; points.len()]);
    for _ in 0..clusters {
        centres.push(points[draws.category(&distances)].into());
        distances = points.iter().map(|point| nearest(&centres, point).1).collect();
    }
    for _ in 0..ITERATIONS {
        let (mut sums, mut counts) = (vec![vec![0.0; width]; clusters], vec![0.0; clusters]);
        for point in &points {
            let cluster = nearest(&centres, point).0;
            counts[cluster] += 1.0;
            sums[cluster].iter_mut().zip(*point).for_each(|(sum, value)| *sum += value);
        }
        let before = centres.clone();
        for cluster in (0..clusters).filter(|&cluster| counts[cluster] > 0.0) {
            centres[cluster] = sums[cluster].iter().map(|sum| sum / counts[cluster]).collect();
        }
        if centres == before {
            break;
        }
    }
    centres.sort_by(|a, b| a[0].total_cmp(&b[0]));
    centres
}

/// The nearest centre, and the squared distance to it. The `point` may have further columns.
pub(super) fn nearest(centres: &[Vec<f64>], point: &[f64]) -> (usize, f64) {
    let mut best = (0, f64::INFINITY);
    count!(n < centres.len() => {
        let (centre, mut distance) = (centres[n].as_slice(), 0.0);
        count!(k < centre.len() => distance += (centre[k] - point[k]) * (centre[k] - point[k]));
        if distance < best.1 {
            best = (n, distance);
        }
    });
    best
}
