/**
 * A Gaussian process of sd 1 with the kernel exp(-d^2 / (2 lengthscale^2)) is a sum of sinusoids with
 * independent normal weights (Solin and Sarkka 2020, doi:10.1007/s11222-019-09886-w).
 *
 * @param frequency Of each sinusoid, in radians a unit
 * @param bandwidth Of the spectrum that each sinusoid stands for
 * @return The prior sd of each sinusoid's weight
 */
vector basis_weight_sd(data vector frequency, data vector bandwidth, real lengthscale) {
  // The floor keeps the arithmetic clear of slow subnormal numbers.
  return sqrt(lengthscale * sqrt(2 / pi())) * sqrt(bandwidth)
         .* (exp(square(lengthscale) * (-0.25 * square(frequency))) + 1e-12);
}
