// What the peers share: their data, and the clock.
#pragma once

#include <algorithm>
#include <chrono>
#include <cstdio>
#include <fstream>
#include <vector>

#include <Eigen/Dense>

template <class T, int Rows, int Columns = 1>
using Matrix = Eigen::Matrix<T, Rows, Columns>;

inline std::vector<double> read_data() {
  std::ifstream file("data", std::ios::binary | std::ios::ate);
  std::vector<double> numbers(file.tellg() / sizeof(double));
  file.seekg(0).read(reinterpret_cast<char*>(numbers.data()), numbers.size() * sizeof(double));
  return numbers;
}

// Makes the compiler compute a value that nothing reads.
template <class T>
void consume(T& value) {
  asm volatile("" : : "r"(&value) : "memory");
}

struct Timing {
  double nanoseconds = 1e300, result = 0;

  template <class Work>
  void run(int times, Work work) {
    while (times--) {
      const auto start = std::chrono::steady_clock::now();
      result = work();
      const std::chrono::duration<double, std::nano> taken = std::chrono::steady_clock::now() - start;
      nanoseconds = std::min(nanoseconds, taken.count());
    }
  }

  void print() const { std::printf("%.0f %.17g\n", nanoseconds, result); }
};
