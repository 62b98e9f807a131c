// The noise of a rod's sweeps: white, plus first-order autoregressive that reflects at the ends.
// Both are independent in cosine components. Leaving out the constant one integrates out the baseline.
// A matrix has a row for each component, and a column for each timebase or each ensemble of sweeps.

/** Each ensemble's column of `curves`, through the matrix of its timebase. */
matrix by_timebase(data array[] matrix through, data array[] int timebase, matrix curves) {
  matrix[rows(through[1]), cols(curves)] result;
  for (k in 1 : cols(curves)) {
    result[ : , k] = through[timebase[k]] * curves[ : , k];
  }
  return result;
}

/** The variance of each component of one sweep. */
matrix component_variance(real sigma, real slow_fraction, real slow_time_s, data real noise_floor,
                          data matrix roughness, data vector interval_s,
                          data vector samples_per_point, data vector n_trials) {
  matrix[rows(roughness), cols(roughness)] variance;
  for (t in 1 : cols(roughness)) {
    real per_sample = -expm1(-interval_s[t] / slow_time_s);  // the share that is forgotten
    real per_point = -expm1(-samples_per_point[t] * interval_s[t] / slow_time_s);
    real shared = (1 - per_sample) * per_point / (samples_per_point[t] * square(per_sample));
    vector[rows(roughness)] slow = ((2 - per_sample) / per_sample - 2 * shared)
                                   + (shared * per_point) * (2 * per_point - roughness[ : , t])
                                     ./ (square(per_point) + (1 - per_point) * roughness[ : , t]);
    real power = square(sigma) / n_trials[t];
    variance[ : , t] = square(noise_floor) + power * (1 - slow_fraction) + (power * slow_fraction) * slow;
  }
  return variance;
}

/**
 * The log likelihood of each ensemble's sweeps, from their mean `components` and `deviations`.
 * Where `amplitude_cv` has an element, each sweep's amplitude is normal about 1 and is integrated
 * out, which adds rank one to its covariance.
 */
vector ensemble_log_lik(data matrix components, data array[] matrix deviations, data matrix scatter,
                        data vector repeats, data array[] int timebase, data matrix is_component,
                        matrix fitted, matrix variance, vector amplitude_cv, data vector photon_noise) {
  matrix[rows(variance), cols(variance)] precision = inv(variance);
  row_vector[cols(variance)] volume = columns_dot_product(is_component, log(2 * pi() * variance));
  vector[cols(components)] log_lik;
  for (k in 1 : cols(components)) {
    vector[rows(components)] weight = precision[ : , timebase[k]];
    vector[rows(components)] residual = components[ : , k] - fitted[ : , k];
    real deviance = repeats[k] * (volume[timebase[k]] + dot_product(weight, square(residual)))
                    + dot_product(weight, scatter[ : , k]);
    if (rows(amplitude_cv)) {
      vector[rows(components)] matched = weight .* fitted[ : , k];
      real spread = square(amplitude_cv[1]) * photon_noise[k];
      real inflation = 1 + spread * dot_product(matched, fitted[ : , k]);
      real along = repeats[k] * square(dot_product(matched, residual)) + dot_self(deviations[k] * matched);
      deviance += repeats[k] * log(inflation) - spread * along / inflation;
    }
    log_lik[k] = -0.5 * deviance;
  }
  return log_lik;
}

/** The sum of squares of each component about its ensemble's mean. */
matrix scatter_of(data array[] matrix deviations) {
  matrix[cols(deviations[1]), size(deviations)] scatter;
  for (k in 1 : size(deviations)) {
    scatter[ : , k] = columns_dot_self(deviations[k])';
  }
  return scatter;
}

/** Each ensemble's mean response in a new recording, from a baseline of 0 give or take its noise. */
matrix responses_rng(matrix curves, matrix variance, vector amplitude_cv, data vector photon_noise,
                     data vector repeats, data array[] int timebase, data array[] matrix to_components,
                     data matrix samples) {
  matrix[rows(curves), cols(curves)] responses;
  for (k in 1 : cols(curves)) {
    int t = timebase[k];
    real amplitude = 1 + sum(amplitude_cv) * sqrt(photon_noise[k] / repeats[k]) * std_normal_rng();
    vector[rows(variance)] noise = to_vector(normal_rng(0, sqrt(variance[ : , t] / repeats[k])));
    responses[ : , k] = amplitude * curves[ : , k] + to_components[t]' * noise ./ fmax(samples[ : , t], 1);
  }
  return responses;
}
