// The 15-state error-state filter, two ways: navigation (symforce | eigen) (f64 | f32) RUNS
// The errors are of position, velocity, attitude, and the accelerometer's and the gyroscope's bias.
#include <string>

#include "timing.h"

#include "predict_full.h"
#include "predict_packed.h"
#include "update_full.h"
#include "update_packed.h"

constexpr double FIRST_DEVIATIONS[] = {3, 0.5, 0.02, 0.05, 0.001};
constexpr double NOISE_DENSITIES[] = {0, 0.02, 0.001, 1e-3, 1e-5};
constexpr double THREE_HALVES_LN_TAU = 2.756815599614018;

template <class T>
struct Sample {
  Matrix<T, 3> fix;
  Matrix<T, 7> input;  // dt, then the accelerometer and the gyroscope
};

// The covariance is whole, or else its upper triangle, column by column.
template <class T, bool Packed>
[[gnu::noinline]] double by_symforce(const std::vector<Sample<T>>& samples) {
  const T epsilon = sizeof(T) == 8 ? 1e-15 : 1e-9;
  Matrix<T, 16> states[2];
  std::conditional_t<Packed, Matrix<T, 120>, Matrix<T, 15, 15>> covariances[2];
  auto *state = &states[0], *next_state = &states[1];
  auto *covariance = &covariances[0], *next_covariance = &covariances[1];
  const auto accept = [&] { std::swap(state, next_state), std::swap(covariance, next_covariance); };

  state->setZero();
  (*state)[3] = 10;  // the speed east
  (*state)[9] = 1;   // the quaternion's scalar part
  covariance->setZero();
  for (int i = 0; i < 15; i++) {
    covariance->data()[Packed ? i * (i + 3) / 2 : 16 * i] = std::pow(FIRST_DEVIATIONS[i / 3], 2);
  }
  double log_likelihood = 0;
  for (size_t t = 1; t < samples.size(); t++) {
    const auto& [fix, input] = samples[t];
    if constexpr (Packed) {
      sym::PredictPacked<T>(*state, *covariance, input, epsilon, next_state, next_covariance);
    } else {
      sym::PredictFull<T>(*state, *covariance, input, epsilon, next_state, next_covariance);
    }
    accept();
    if (!std::isnan(fix[0])) {
      T log_density;
      if constexpr (Packed) {
        sym::UpdatePacked<T>(*state, *covariance, fix, epsilon, next_state, next_covariance, &log_density);
      } else {
        sym::UpdateFull<T>(*state, *covariance, fix, epsilon, next_state, next_covariance, &log_density);
      }
      accept();
      log_likelihood += log_density;
    }
    consume(states);
    consume(covariances);
  }
  return log_likelihood;
}

template <class T>
Matrix<T, 3, 3> cross_matrix(const Matrix<T, 3>& v) {
  return (Matrix<T, 3, 3>() << 0, -v.z(), v.y(), v.z(), 0, -v.x(), -v.y(), v.x(), 0).finished();
}

template <class T>
Eigen::Quaternion<T> exponential(const Matrix<T, 3>& v) {
  const T angle = v.norm() + T(1e-18);
  const Matrix<T, 3> part = v * (std::sin(angle / 2) / angle);
  return {std::cos(angle / 2), part.x(), part.y(), part.z()};
}

// By its series, which is exact to rounding for the turn of one step.
template <class T>
Matrix<T, 3, 3> right_jacobian(const Matrix<T, 3>& v) {
  const T square = v.squaredNorm();
  const T first = T(1. / 2) - square * (T(1. / 24) - square * T(1. / 720));
  const T second = T(1. / 6) - square * (T(1. / 120) - square * T(1. / 5040));
  const Matrix<T, 3, 3> cross = cross_matrix(v);
  return Matrix<T, 3, 3>::Identity() - first * cross + second * cross * cross;
}

// The Jacobian's 3 x 3 blocks are applied by hand, to whole columns that are padded to 16 rows.
template <class T>
[[gnu::noinline]] double by_eigen(const std::vector<Sample<T>>& samples) {
  using Vector = Matrix<T, 3>;
  using Block = Matrix<T, 3, 3>;
  using Columns = Matrix<T, 16, 3>;
  Vector position = Vector::Zero(), velocity(10, 0, 0), accel_bias = position, gyro_bias = position;
  auto attitude = Eigen::Quaternion<T>::Identity();
  Matrix<T, 16, 16> P = Matrix<T, 16, 16>::Zero();
  for (int i = 0; i < 15; i++) P(i, i) = std::pow(FIRST_DEVIATIONS[i / 3], 2);
  const auto columns = [&](int block) { return P.template middleCols<3>(3 * block); };

  double log_likelihood = 0;
  for (size_t t = 1; t < samples.size(); t++) {
    const auto& [fix, input] = samples[t];
    const T dt = input[0];
    const Vector force = input.template segment<3>(1) - accel_bias;
    const Vector angle = dt * (input.template tail<3>() - gyro_bias);
    const Block rotation = attitude.toRotationMatrix();
    const Vector acceleration = rotation * force - Vector(0, 0, 9.81);
    const auto turn = exponential(angle);
    position += dt * (velocity + dt / 2 * acceleration);
    velocity += dt * acceleration;
    attitude = (attitude * turn).normalized();

    const Block tilt = -dt * rotation * cross_matrix(force), push = -dt * rotation;
    const Block back = turn.toRotationMatrix().transpose(), drift = -dt * right_jacobian(angle);
    const auto multiply_by_transposed_jacobian = [&] {
      const Columns gained = columns(2).lazyProduct(tilt.transpose()) + columns(3).lazyProduct(push.transpose());
      const Columns turned = columns(2).lazyProduct(back.transpose()) + columns(4).lazyProduct(drift.transpose());
      columns(0) += dt * (columns(1) + T(0.5) * gained);
      columns(1) += gained;
      columns(2) = turned;
    };
    multiply_by_transposed_jacobian();
    P.transposeInPlace();
    multiply_by_transposed_jacobian();
    for (int i = 3; i < 15; i++) P(i, i) += T(NOISE_DENSITIES[i / 3] * NOISE_DENSITIES[i / 3]) * dt;

    if (!std::isnan(fix[0])) {
      Block S = P.template topLeftCorner<3, 3>();
      S.diagonal() += Vector(2.25, 2.25, 9);
      const Block precision = S.inverse();
      const Vector innovation = fix - position;
      const Columns across = columns(0), gain = across.lazyProduct(precision);
      const Matrix<T, 16> error = gain * innovation;
      P -= gain.lazyProduct(across.transpose());
      position += error.template segment<3>(0);
      velocity += error.template segment<3>(3);
      attitude = (attitude * exponential<T>(error.template segment<3>(6))).normalized();
      accel_bias += error.template segment<3>(9);
      gyro_bias += error.template segment<3>(12);
      log_likelihood -= (innovation.dot(precision * innovation) + std::log(S.determinant())) / 2 + THREE_HALVES_LN_TAU;
    }
    consume(position), consume(velocity), consume(attitude), consume(accel_bias), consume(gyro_bias), consume(P);
  }
  return log_likelihood;
}

template <class T>
void race(const std::string& peer, int runs) {
  const std::vector<double> data = read_data();
  std::vector<Sample<T>> samples;
  for (size_t i = 0; i < data.size(); i += 10) {
    samples.push_back({Matrix<double, 3>(&data[i]).cast<T>(), Matrix<double, 7>(&data[i + 3]).cast<T>()});
  }
  Timing timing;
  if (peer == "eigen") {
    timing.run(runs, [&] { return by_eigen(samples); });
  } else {  // The quicker of its two forms counts.
    timing.run(runs, [&] { return by_symforce<T, false>(samples); });
    timing.run(runs, [&] { return by_symforce<T, true>(samples); });
  }
  timing.print();
}

int main(int, char** arguments) {
  (std::string(arguments[2]) == "f64" ? race<double> : race<float>)(arguments[1], atoi(arguments[3]));
}
