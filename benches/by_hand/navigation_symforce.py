"""Generates the navigation filter's prediction and update with SymForce, into a folder.

As in PX4's estimator, the covariance's algebra is symbolic and written out entry by entry, and the
readings are fused one after another. The Jacobian is the exact one, as statefold's is.
"""

import sys
from collections.abc import Callable

import symforce

symforce.set_epsilon_to_symbol()

import symforce.symbolic as sf  # noqa: E402
from symforce import codegen  # noqa: E402
from symforce.values import Values  # noqa: E402

SIZE = 15
UPPER = [(i, j) for j in range(SIZE) for i in range(j + 1)]
NOISE_DENSITIES = [0, 0.02, 0.001, 1e-3, 1e-5]
FIX_DEVIATIONS = [1.5, 1.5, 3]
THREE_HALVES_LN_TAU = 2.756815599614018
EPSILON = sf.Symbol("epsilon")


def symbols(name: str, rows: int, columns: int = 1) -> sf.Matrix:
    return sf.Matrix.zeros(rows, columns).symbolic(name)


def symmetric(upper: Callable[[int, int], sf.Scalar]) -> sf.Matrix:
    return sf.Matrix([[upper(min(i, j), max(i, j)) for j in range(SIZE)] for i in range(SIZE)])


def thirds(vector: sf.Matrix) -> list[sf.Matrix]:
    return [vector[i : i + 3, 0] for i in range(0, vector.rows, 3)]


def split(state: sf.Matrix) -> tuple[sf.Matrix, sf.Matrix, sf.Quaternion, sf.Matrix, sf.Matrix]:
    """The position, the velocity, the attitude and the two biases."""
    attitude = sf.Quaternion(xyz=state[6:9, 0], w=state[9])
    return state[0:3, 0], state[3:6, 0], attitude, state[10:13, 0], state[13:16, 0]


def join(position: sf.Matrix, velocity: sf.Matrix, attitude: sf.Quaternion, *biases: sf.Matrix) -> sf.Matrix:
    parts = sf.V4(attitude.to_storage())
    unit = parts / sf.sqrt(parts.squared_norm())
    return sf.Matrix([entry for part in (position, velocity, unit, *biases) for entry in part])


def predict(state: sf.Matrix, covariance: sf.Matrix, inputs: sf.Matrix) -> Values:
    position, velocity, attitude, accel_bias, gyro_bias = split(state)
    dt, accel, gyro = inputs[0], inputs[1:4, 0], inputs[4:7, 0]
    error = symbols("error", SIZE)
    position_error, velocity_error, tilt, accel_error, gyro_error = thirds(error)

    force = accel - accel_bias - accel_error
    acceleration = sf.Rot3(attitude).to_rotation_matrix() * (force + tilt.cross(force)) - sf.V3(0, 0, 9.81)
    position += position_error + dt * (velocity + velocity_error + dt / 2 * acceleration)
    velocity += velocity_error + dt * acceleration
    turn = sf.Rot3.from_tangent(dt * (gyro - gyro_bias), EPSILON)
    true_turn = sf.Rot3.from_tangent(dt * (gyro - (gyro_bias + gyro_error)), EPSILON)
    tilt = turn.to_rotation_matrix().T * tilt + 2 * (turn.q.conj() * true_turn.q).xyz

    no_error = [(entry, 0) for entry in error]
    moved = sf.Matrix([*position, *velocity, *tilt, *accel_error, *gyro_error])
    jacobian = moved.jacobian(error).subs(no_error)
    covariance = (jacobian * covariance) * jacobian.T
    for i in range(SIZE):
        covariance[i, i] += NOISE_DENSITIES[i // 3] ** 2 * dt
    state = join(position.subs(no_error), velocity.subs(no_error), attitude * turn.q, accel_bias, gyro_bias)
    return Values(next_state=state, next_covariance=covariance)


def update(state: sf.Matrix, covariance: sf.Matrix, fix: sf.Matrix) -> Values:
    error, distance, determinant = sf.Matrix.zeros(SIZE, 1), 0, 1
    for k, deviation in enumerate(FIX_DEVIATIONS):
        variance, innovation = covariance[k, k] + deviation**2, fix[k] - state[k] - error[k]
        gain = covariance[:, k] * (1 / variance)
        reduced = covariance - gain * covariance[k, :]
        covariance = symmetric(lambda i, j, reduced=reduced: reduced[i, j])
        error += gain * innovation
        distance += innovation**2 / variance
        determinant *= variance

    position, velocity, attitude, accel_bias, gyro_bias = split(state)
    shifts = thirds(error)
    attitude = attitude * sf.Rot3.from_tangent(shifts[2], EPSILON).q
    state = join(position + shifts[0], velocity + shifts[1], attitude, accel_bias + shifts[3], gyro_bias + shifts[4])
    log_density = -(distance + sf.log(determinant)) / 2 - THREE_HALVES_LN_TAU
    return Values(next_state=state, next_covariance=covariance, log_density=log_density)


def generate(step: Callable[..., Values], data: sf.Matrix, is_packed: bool, folder: str) -> None:
    state = symbols("state", 16)
    stored = symbols("covariance", len(UPPER)) if is_packed else symbols("covariance", SIZE, SIZE)
    outputs = step(state, symmetric(lambda i, j: stored[UPPER.index((i, j))] if is_packed else stored[i, j]), data)
    found = outputs["next_covariance"]
    if is_packed:
        outputs["next_covariance"] = sf.Matrix([found[i, j] for i, j in UPPER])
    else:
        outputs["next_covariance"] = symmetric(lambda i, j: found[i, j])
    codegen.Codegen(
        Values(state=state, covariance=stored, data=data, epsilon=EPSILON),
        outputs,
        name=f"{step.__name__}_{'packed' if is_packed else 'full'}",
        config=codegen.CppConfig(force_no_inline=True, zero_initialization_sparsity_threshold=1.0),
    ).generate_function(folder, skip_directory_nesting=True)


if __name__ == "__main__":
    for packed in (True, False):
        generate(predict, symbols("data", 7), packed, sys.argv[1])
        generate(update, symbols("data", 3), packed, sys.argv[1])
