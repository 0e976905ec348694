// The textbook Rauch-Tung-Striebel smoother in fixed-size Eigen: smoothing STATES LENGTH RUNS
#include "timing.h"

template <int D, int P>
double smooth_all(const std::vector<double>& data, size_t length) {
  using Square = Matrix<double, D, D>;
  struct Belief {
    Matrix<double, D> mean;
    Square covariance;
    Belief() {}  // leaves the results uninitialised until they are written
  };
  const Square F(&data[0]), Q(&data[D * D]);
  const Matrix<double, P, D> H(&data[2 * D * D]);
  const Matrix<double, P, P> R(&data[2 * D * D + P * D]);
  const size_t header = 2 * D * D + P * D + P * P;

  std::vector<Belief> results((data.size() - header) / P);
  double log_likelihood = 0;
  for (size_t first = 0; first < results.size(); first += length) {
    Matrix<double, D> mean = Matrix<double, D>::Zero();
    Square covariance = Square::Identity();
    for (size_t t = first; t < first + length; t++) {
      if (t > first) {
        mean = F * mean;
        covariance = F * covariance * F.transpose() + Q;
      }
      const Matrix<double, P> reading(&data[header + t * P]);
      if (!std::isnan(reading[0])) {
        const Matrix<double, D, P> across = covariance * H.transpose();
        const Matrix<double, P, P> S = H * across + R, precision = S.inverse();
        const Matrix<double, D, P> gain = across * precision;
        const Matrix<double, P> innovation = reading - H * mean;
        mean += gain * innovation;
        covariance -= gain * across.transpose();
        covariance = (0.5 * (covariance + covariance.transpose())).eval();
        log_likelihood -= 0.5 * (innovation.dot(precision * innovation) + std::log(S.determinant()));
      }
      results[t].mean = mean;
      results[t].covariance = covariance;
    }
    for (size_t t = first + length - 1; t > first; t--) {
      Belief &earlier = results[t - 1], &later = results[t];
      const Square moved = F * earlier.covariance, predicted = moved * F.transpose() + Q;
      Square transposed_gain;
      if constexpr (D <= 4) {  // Eigen inverts these in closed form.
        transposed_gain = predicted.inverse() * moved;
      } else {
        const Eigen::LLT<Square> root(predicted);
        for (int j = 0; j < D; j++) transposed_gain.col(j) = root.solve(moved.col(j));
      }
      earlier.mean += transposed_gain.transpose() * (later.mean - F * earlier.mean);
      earlier.covariance += transposed_gain.transpose() * (later.covariance - predicted) * transposed_gain;
    }
  }
  consume(results);
  consume(log_likelihood);
  return results[0].mean[0] + results[0].covariance(0, 0);
}

int main(int, char** arguments) {
  const std::vector<double> data = read_data();
  const int states = atoi(arguments[1]), length = atoi(arguments[2]);
  Timing timing;
  timing.run(atoi(arguments[3]), [&] {
    return states == 2 ? smooth_all<2, 1>(data, length) : smooth_all<6, 3>(data, length);
  });
  timing.print();
}
